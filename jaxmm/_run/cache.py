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
import jaxlib
from jax.experimental import serialize_executable
from jax.extend.backend import register_backend_cache
from jax.sharding import SingleDeviceSharding
from jax.stages import Compiled

from jaxmm import _evaluator
from jaxmm._host import forks
from jaxmm._host.messages import announce
from jaxmm._host.resources import usable_cores
from jaxmm._run import disk, lapack
from jaxmm._run.disk import SOURCE, describe_machine, jax_settings

# Each shortens compiling, and leaves the warm speed as it is.
_CPU_OPTIONS: dict[str, Any] = {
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
    if jaxlib.version.__version_info__ < (0, 11):
        # The older emitters, which later went, take half the time and a third of the memory.
        parts["xla_cpu_use_fusion_emitters"] = False
    # A CPU's options only save time, and a later XLA would refuse one that it has dropped.
    known = _CPU_OPTIONS | parts if jaxlib.version.__version_info__ < (0, 13) else {}
    wanted = {"cpu": known, "gpu": _GPU_OPTIONS}.get(platform, {})
    return {k: x for k, x in wanted.items() if k not in flags}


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
    with _one_at_a_time(function, static, arguments, devices, on_disk) as signature:
        return _compiled(signature)


def uncompiled(
    function: Callable[..., Any],
    static: tuple[Hashable, ...],
    arguments: tuple[Any, ...],
    *,
    on_disk: bool = True,
) -> _evaluator.Program | None:
    """The same for NumPy to run, or None if only XLA can."""
    with _one_at_a_time(function, static, arguments, (), on_disk) as signature:
        return _translated(signature)


_locks: weakref.WeakValueDictionary[_Signature, Any] = weakref.WeakValueDictionary()
_locks_lock = threading.Lock()


@forks.after_fork
def _free_locks() -> None:
    global _locks, _locks_lock
    _locks, _locks_lock = weakref.WeakValueDictionary(), threading.Lock()


@contextlib.contextmanager
def _one_at_a_time(
    function: Callable[..., Any],
    static: tuple[Hashable, ...],
    arguments: tuple[Any, ...],
    devices: tuple[Any, ...],
    on_disk: bool,
) -> Iterator[_Signature]:
    """Of the threads that want one program, the first makes it and the others wait."""
    leaves, tree = jax.tree.flatten(arguments)
    shapes = tuple(_abstract(x, devices) for x in leaves)
    signature = _Signature(function, static, tree, shapes, devices, jax_settings(), on_disk)
    with _locks_lock:
        lock = _locks.setdefault(signature, threading.RLock())
    with lock:
        yield signature


def _abstract(x: Any, devices: tuple[Any, ...]) -> jax.ShapeDtypeStruct:
    return x if isinstance(x, jax.ShapeDtypeStruct) else _placed(jax.typeof(x), devices)


@functools.lru_cache(1024)
def _placed(aval: Any, devices: tuple[Any, ...]) -> jax.ShapeDtypeStruct:
    """The same for an array on the host, on the device, or out of a program from the disk."""
    sharding = SingleDeviceSharding(*devices) if devices else None
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, sharding=sharding, weak_type=aval.weak_type)


def _find(signature: _Signature) -> Any:
    """From the disk, or else made anew and kept there."""
    if (folder := signature.folder()) is None:
        return _compile(signature) if signature.devices else _translate(signature)
    key = signature.key()
    if (content := disk.read_entry(folder, key)) and (loaded := _load(content, signature.devices)):
        return loaded
    # A program out of JAX's own cache serialises without its kernels. A new name cannot be there.
    suffix = f"_{uuid.uuid4().hex}" if (is_kept := disk.prepare_folder(folder)) else ""
    made = _compile(signature, suffix) if signature.devices else _translate(signature)
    if made and is_kept and (content := _serialize(made)):
        disk.write_entry(folder, key, content)
    return made


_compiled = functools.lru_cache(MOST_PROGRAMS)(_find)
_translated = functools.lru_cache(_MOST_UNCOMPILED)(_find)


# For jax.clear_caches.
register_backend_cache(_compiled, "jaxmm's compiled programs")
register_backend_cache(_translated, "jaxmm's uncompiled programs")


def _compile(signature: _Signature, suffix: str = "") -> Compiled:
    announce()
    lowered = jax.jit(signature.bound(suffix)).lower(*signature.arguments)
    return lowered.compile(options_for(signature.devices[0].platform))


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
