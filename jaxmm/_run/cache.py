"""A program, for XLA or for NumPy: from memory, from the disk, or else made anew."""

import contextlib
import dataclasses
import functools
import gc
import logging
import os
import pathlib
import pickle
import threading
import uuid
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
from jax.experimental import serialize_executable
from jax.extend.backend import register_backend_cache
from jax.stages import Compiled, Lowered

from jaxmm import _evaluator
from jaxmm._host import forks
from jaxmm._host.messages import announce
from jaxmm._host.resources import usable_cores
from jaxmm._run import disk, lapack
from jaxmm._run.disk import SOURCE, describe_machine, jax_settings

# Each shortens compiling, and leaves the warm speed as it is.
_CPU_OPTIONS: dict[str, Any] = {
    # The MLIR emitters take twice the time and three times the memory of the older ones.
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
}
# XLA would otherwise pick kernels by timing them, and two processes could round differently.
# Products then go to cuBLAS, which unlike Triton suits its kernel to their shape without a trial.
_GPU_OPTIONS: dict[str, Any] = {"xla_gpu_autotune_level": 0, "xla_gpu_enable_triton_gemm": False}
# A compiled program holds some 2,000 memory mappings on a CPU, and Linux allows a process 65,530.
# We keep this many of our own, and as many for traced calls.
MOST_PROGRAMS = 12
_MOST_UNCOMPILED = 64

_logger = logging.getLogger("jaxmm")


def options_for(platform: str) -> dict[str, Any]:
    """Those that `XLA_FLAGS` does not name."""
    flags = os.environ.get("XLA_FLAGS", "")
    # XLA would cut the code into 32 parts for as many threads, and each part has its price.
    parts = {"xla_cpu_parallel_codegen_split_count": 2 * usable_cores() - 1}
    wanted = {"cpu": _CPU_OPTIONS | parts, "gpu": _GPU_OPTIONS}.get(platform, {})
    return {k: x for k, x in wanted.items() if k not in flags}


def compile_quickly(lowered: Lowered, platform: str) -> Compiled:
    """Compile with those of the options that this XLA knows."""
    options = options_for(platform)
    while True:
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:
            known = {k: x for k, x in options.items() if k not in str(error)}
            if known == options:
                raise
            options = known


@dataclasses.dataclass(frozen=True)
class _Signature:
    """A program's identity within a process. It holds shapes and types, and never any data."""

    function: Callable[..., Any]
    static: tuple[Hashable, ...]
    tree: Any
    leaves: tuple[jax.ShapeDtypeStruct, ...]
    devices: tuple[Any, ...]  # none for NumPy
    settings: tuple[Any, ...]
    on_disk: bool

    def key(self) -> str:
        """Its identity across processes."""
        name = f"{self.function.__module__}.{self.function.__qualname__}"
        context = self.settings, describe_machine(self.devices)
        options = options_for(self.devices[0].platform) if self.devices else None
        return repr((name, self.static, self.tree, self.leaves, context, options))

    def folder(self) -> pathlib.Path | None:
        return disk.cache_folder() if self.on_disk and SOURCE else None

    def bound(self, suffix: str = "") -> Callable[..., Any]:
        def function(*arguments: Any) -> Any:
            return self.function(*self.static, *arguments)

        function.__name__ = self.function.__name__ + suffix
        return function

    @property
    def arguments(self) -> tuple[Any, ...]:
        return jax.tree.unflatten(self.tree, self.leaves)


def program(
    function: Callable[..., Any],
    static: tuple[Hashable, ...],
    arguments: tuple[Any, ...],
    devices: tuple[Any, ...],
    *,
    on_disk: bool = True,
) -> Compiled:
    """`function(*static, *arguments)`, compiled for `devices`, as a function of such `arguments`.

    `on_disk` vouches that it runs no code but jaxmm's, and that the repr of `static` says all
    about it and holds none of the user's data.
    """
    forks.require_xla()
    return _once(_find, function, static, arguments, devices, on_disk)


def uncompiled(
    function: Callable[..., Any],
    static: tuple[Hashable, ...],
    arguments: tuple[Any, ...],
    *,
    on_disk: bool = True,
) -> _evaluator.Program | None:
    """The same for NumPy to run, or None if only XLA can."""
    return _once(_find_uncompiled, function, static, arguments, (), on_disk)


_locks: weakref.WeakValueDictionary[_Signature, Any] = weakref.WeakValueDictionary()
_locks_lock = threading.Lock()


@forks.after_fork
def _free_locks() -> None:
    global _locks, _locks_lock
    _locks, _locks_lock = weakref.WeakValueDictionary(), threading.Lock()


def _once(
    find: Callable[[_Signature], Any],
    function: Callable[..., Any],
    static: tuple[Hashable, ...],
    arguments: tuple[Any, ...],
    devices: tuple[Any, ...],
    on_disk: bool,
) -> Any:
    """Of the threads that want one program, the first makes it and the others wait."""
    leaves, tree = jax.tree.flatten(arguments)
    shapes = tuple(_abstract(x, placed=bool(devices)) for x in leaves)
    signature = _Signature(function, static, tree, shapes, devices, jax_settings(), on_disk)
    with _locks_lock:
        lock = _locks.setdefault(signature, threading.RLock())
    with lock:
        return find(signature)


def _abstract(x: Any, *, placed: bool) -> jax.ShapeDtypeStruct:
    if isinstance(x, jax.ShapeDtypeStruct):
        return x
    aval, sharding = jax.typeof(x), x.sharding if placed and x.committed else None
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, sharding=sharding, weak_type=aval.weak_type)


@functools.lru_cache(maxsize=MOST_PROGRAMS)
def _find(signature: _Signature) -> Compiled:
    if (folder := signature.folder()) is None:
        return _compile(signature)
    key = signature.key()
    if (content := disk.read_entry(folder, key)) and (loaded := _load(content, signature.devices)):
        return loaded
    if not disk.prepare_folder(folder):
        return _compile(signature)
    # A program out of JAX's own cache serialises without its kernels. A new name cannot be there.
    compiled = _compile(signature, suffix=f"_{uuid.uuid4().hex}")
    if content := _serialize(compiled):
        disk.write_entry(folder, key, content)
    return compiled


@functools.lru_cache(maxsize=_MOST_UNCOMPILED)
def _find_uncompiled(signature: _Signature) -> _evaluator.Program | None:
    if (folder := signature.folder()) is None:
        return _translate(signature)
    key = signature.key()
    if (content := disk.read_entry(folder, key)) and (loaded := _load(content, signature.devices)):
        return loaded
    translated = _translate(signature)
    if translated and disk.prepare_folder(folder) and (content := _serialize(translated)):
        disk.write_entry(folder, key, content)
    return translated


# For jax.clear_caches.
register_backend_cache(_find, "jaxmm's compiled programs")
register_backend_cache(_find_uncompiled, "jaxmm's uncompiled programs")


def _compile(signature: _Signature, suffix: str = "") -> Compiled:
    announce()
    lowered = jax.jit(signature.bound(suffix)).lower(*signature.arguments)
    return compile_quickly(lowered, signature.devices[0].platform)


def _translate(signature: _Signature) -> _evaluator.Program | None:
    try:
        with _collector_paused():
            return _evaluator.translate(signature.bound(), *signature.arguments)
    except _evaluator.Unsupported as error:
        _logger.info("%s needs the compiler, for %s.", signature.function.__name__, error)
        return None


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """Tracing makes many objects and little garbage, which Python would search for all the same."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _serialize(made: Compiled | _evaluator.Program) -> bytes | None:
    try:
        if isinstance(made, Compiled):
            return pickle.dumps(serialize_executable.serialize(made))
        return pickle.dumps(made)
    except Exception as error:  # not every backend can, and each says so in its own way
        _logger.info("A program could not be serialised: %s", error)
        return None


def _load(content: bytes, devices: tuple[Any, ...]) -> Any:
    try:
        if not devices:
            return pickle.loads(content)
        if devices[0].platform == "cpu":
            lapack.bind()
        code, inputs, outputs = pickle.loads(content)
        return serialize_executable.deserialize_and_load(
            code, inputs, outputs, backend=devices[0].client, execution_devices=devices
        )
    except Exception as error:
        _logger.info("A cached program could not be loaded: %s", error)
        return None
