"""Calls that nothing traces, for which we may choose between NumPy and XLA."""

import contextlib
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmm._host import forks
from jaxmm._host.resources import usable_cores, visible_cores
from jaxmm._inputs.arrays import is_traced
from jaxmm._programs import cache, costs, lapack


def jax_arrays(tree: Any) -> list[Array]:
    return [x for x in jax.tree.leaves(tree) if isinstance(x, Array)]


def is_plain(arrays: list[Array]) -> bool:
    """Whether the call is eager and on one device, so that we may run a program of our own."""
    forks.require_usable_backend()
    if is_traced(arrays) or jax.config.values["jax_disable_jit"]:
        return False
    # Under jit even a constant is traced, although no argument may be.
    if is_traced(jax.device_put(np.True_)) or not jax.sharding.get_abstract_mesh().empty:
        return False
    return len({device for x in arrays if x.committed for device in x.devices()}) <= 1


def device_of(arrays: list[Array]) -> Any:
    """The device of a plain call, or None if no array is committed to one."""
    return next((device for x in arrays if x.committed for device in x.devices()), None)


def is_cpu(device: Any) -> bool:
    return (device or _default_device()).platform == "cpu"


def run(
    function: Callable[..., Any],
    static: tuple[Hashable, ...],
    arguments: tuple[Any, ...],
    device: Any,
    *,
    compiled: bool,
    threaded: bool = True,
) -> Any:
    """`function(*static, *arguments)` as NumPy arrays, by a cached program.

    It runs on `device`, or the default one if that is None. Only a CPU can do without compiling.
    `threaded` lets a compiled program's factorisations use BLAS's threads.
    """
    runs_on = device or _default_device()
    on_cpu = runs_on.platform == "cpu"
    if on_cpu and not compiled and (program := cache.uncompiled(function, static, arguments)):
        return evaluate(program, *arguments)
    arguments = jax.device_put(arguments, device)
    executable = cache.program(function, static, arguments, (runs_on,))
    # Under a container's quota, BLAS's spinning threads would use up the time of the busy ones.
    threaded = threaded and usable_cores() == visible_cores()
    with lapack.one_thread() if on_cpu and not threaded else contextlib.nullcontext():
        # All of it, since JAX 0.12 gives the results of a program from the disk types of their own.
        return jax.device_get(executable(*arguments))


def evaluate(program: Callable[..., Any], *arguments: Any) -> Any:
    """Run an uncompiled program. BLAS gets one thread, since their number changes how it rounds."""
    with lapack.one_thread():
        return program(*arguments)


def jit_if_needed(*, n_static: int = 0) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jax.jit` for a short function, which a plain call on a CPU need not compile.

    The first `n_static` arguments are static.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        jitted = jax.jit(function, static_argnums=range(n_static))

        @functools.wraps(function)
        def call(*given: Any) -> Any:
            static, arguments = given[:n_static], given[n_static:]
            if is_plain(arrays := jax_arrays(arguments)) and not wants_compiler_for(arguments):
                device = device_of(arrays)
                if is_cpu(device) and (
                    program := cache.uncompiled(function, static, arguments, on_disk=False)
                ):
                    return forks.device_put(evaluate(program, *arguments), device)
            forks.require_xla_for_tracing()
            return jitted(*static, *arguments)

        return call

    return decorate


def wants_compiler_for(arguments: Any) -> bool:
    """For work that goes cell by cell through the largest of the `arguments`."""
    cells = max(np.size(x) for x in jax.tree.leaves(arguments))
    return costs.wants_compiler(None, costs.of_cells(cells))


def _default_device() -> Any:
    [device] = jax.device_put(np.True_).devices()
    return device
