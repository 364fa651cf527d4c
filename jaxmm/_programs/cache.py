"""A compiled program: from memory, from the disk, or else from the compiler."""

import dataclasses
import functools
import logging
import pickle
import uuid
from collections.abc import Callable, Hashable
from typing import Any

import jax
from jax.experimental import serialize_executable
from jax.extend.backend import register_backend_cache
from jax.stages import Compiled

from jaxmm._programs import disk, environment, lapack
from jaxmm._programs.compiler import compile_quickly

# A program holds up to 2,000 memory mappings on a CPU, and Linux allows a process 65,530.
MOST_PROGRAMS = 24

_logger = logging.getLogger("jaxmm")


@dataclasses.dataclass(frozen=True)
class _Signature:
    """A program's identity within a process. It holds shapes and types, and never any data."""

    function: Callable[..., Any]
    static: tuple[Hashable, ...]
    tree: Any
    leaves: tuple[jax.ShapeDtypeStruct, ...]
    devices: tuple[Any, ...]
    settings: tuple[Any, ...]
    on_disk: bool

    def key(self) -> str:
        """Its identity across processes."""
        name = f"{self.function.__module__}.{self.function.__qualname__}"
        context = self.settings, environment.describe(self.devices)
        return repr((name, self.static, self.tree, self.leaves, context))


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
    leaves, tree = jax.tree.flatten(arguments)
    shapes = tuple(map(_abstract, leaves))
    return _find(
        _Signature(function, static, tree, shapes, devices, environment.settings(), on_disk)
    )


def _abstract(x: Any) -> jax.ShapeDtypeStruct:
    if isinstance(x, jax.ShapeDtypeStruct):
        return x
    sharding, weak = x.sharding if x.committed else None, jax.typeof(x).weak_type
    return jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding, weak_type=weak)


@functools.lru_cache(maxsize=MOST_PROGRAMS)
def _find(signature: _Signature) -> Compiled:
    folder = disk.folder() if signature.on_disk and environment.SOURCE else None
    if folder is None:
        return _compile(signature)
    key = signature.key()
    if (content := disk.read(folder, key)) and (loaded := _load(content, signature.devices)):
        return loaded
    if not disk.prepare(folder):
        return _compile(signature)
    # A program out of JAX's own cache serialises without its kernels. A new name cannot be there.
    compiled = _compile(signature, suffix=f"_{uuid.uuid4().hex}")
    if content := _serialize(compiled):
        disk.write(folder, key, content)
    return compiled


register_backend_cache(_find, "jaxmm's programs")  # for jax.clear_caches


def _compile(signature: _Signature, suffix: str = "") -> Compiled:
    def bound(*arguments: Any) -> Any:
        return signature.function(*signature.static, *arguments)

    bound.__name__ = signature.function.__name__ + suffix
    lowered = jax.jit(bound).lower(*jax.tree.unflatten(signature.tree, signature.leaves))
    return compile_quickly(lowered, signature.devices[0].platform)


def _serialize(compiled: Compiled) -> bytes | None:
    try:
        return pickle.dumps(serialize_executable.serialize(compiled))
    except Exception as error:  # not every backend can, and each says so in its own way
        _logger.info("A program could not be serialised: %s", error)
        return None


def _load(content: bytes, devices: tuple[Any, ...]) -> Compiled | None:
    try:
        if devices[0].platform == "cpu":
            lapack.start()
        code, inputs, outputs = pickle.loads(content)
        return serialize_executable.deserialize_and_load(
            code, inputs, outputs, backend=devices[0].client, execution_devices=devices
        )
    except Exception as error:
        _logger.info("A cached program could not be loaded: %s", error)
        return None
