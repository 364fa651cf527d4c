"""Calls that nothing traces, for which we may choose between NumPy and XLA.

The two ways round differently. Had the cache or earlier calls a say, a call would not repeat.
Costs are rough seconds of NumPy on one core, as `benchmarks.speed.uncompiled` measures them.
"""

import contextlib
import functools
import math
import os
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmm._host import forks
from jaxmm._host.resources import require_memory, usable_cores, visible_cores
from jaxmm._inputs.arrays import is_traced
from jaxmm._records.ensemble import Plan
from jaxmm._records.request import Settings
from jaxmm._run import cache, lapack

_CHOICES = {"always": True, "never": False, "auto": None}
# XLA takes 10 to 25 s, and then saves a third of NumPy's time on one core and most of it on many.
_WORTH_COMPILING = 20.0
_FITS_IN_A_CALIBRATION = 3  # by the time that they take to compile
_A_FIT, _AN_ENTRY, _A_PRODUCT = 0.02, 1.5e-6, 1.5e-8
_A_RIDGE, _A_RIDGE_CELL = 0.01, 1.5e-7
_A_CELL = 5e-6
_DEFAULT_LANES = 96
# The numbers held at once. For each entry of a lane, our programs hold from 6 to over 50.
_LEAST_A_LANE, _LEAST_A_CELL = 6, 5
# A calibration holds each pretreated copy of X before and after centring, and stacked.
_LEAST_A_PRETREATED_CELL = 3


def wants_compiler(
    chosen: bool | None, seconds: float, request: Settings | Plan | None = None
) -> bool:
    """`chosen` is `Options.compile`, and `seconds` what the call would take without compiling."""
    if chosen is None:
        value = os.environ.get("JAXMM_COMPILE", "").strip().lower() or "auto"
        if value not in _CHOICES:
            raise ValueError(f"JAXMM_COMPILE must be always, never or auto, not {value!r}.")
        chosen = _CHOICES[value]
    worth = _WORTH_COMPILING * (_FITS_IN_A_CALIBRATION if isinstance(request, Plan) else 1)
    return seconds > worth if chosen is None else chosen


def cost_of_fit(shape: tuple[int, int], settings: Settings | None = None) -> float:
    """Each lane passes over n + p entries, and multiplies them by a basis of min(n, p) columns.

    A function of the user's has no `settings`, and is taken for a default fit.
    """
    lanes = _DEFAULT_LANES
    if settings is not None:
        lanes = (1 + settings.n_folds * settings.repeats) * settings.n_lams
    return _A_FIT + lanes * sum(shape) * (_AN_ENTRY + _A_PRODUCT * min(shape))


def cost_of_call(shape: tuple[int, int], request: Settings | Plan | None) -> float:
    """Of a fit, or of a calibration: two fits' worth of MM-Lassos, and ridges that grow with X."""
    if not isinstance(request, Plan):
        return cost_of_fit(shape, request)
    lanes = len(request.pretreatments) * (1 + request.settings.n_folds)
    return 2 * cost_of_fit(shape, request.settings) + lanes * (
        _A_RIDGE + _A_RIDGE_CELL * math.prod(shape)
    )


def require_room(
    shape: tuple[int, int], dtype: np.dtype, request: Settings | Plan, lam: Any = None
) -> None:
    """Refuse a fit on a CPU that the memory is sure to be too small for."""
    settings = request.settings if isinstance(request, Plan) else request
    lanes = 1 + settings.n_folds * settings.repeats
    if settings.model.q is None:
        lanes = settings.n_starts
    elif lam is None or np.ndim(lam):
        lanes *= settings.n_lams if lam is None else len(lam)
    copies, cure = _LEAST_A_CELL, "Use fewer folds, repeats, values of lam or starts, or less data."
    if isinstance(request, Plan):
        copies += _LEAST_A_PRETREATED_CELL * len(request.pretreatments)
        cure = "Use fewer pretreatments or folds, or average neighbouring channels first."
    numbers = _LEAST_A_LANE * int(lanes) * sum(shape) + copies * math.prod(shape)
    require_memory(
        numbers * dtype.itemsize,
        "A fit to {:,} rows and {:,} columns".format(*shape),
        cure,
    )


def cost_of_cells(count: int) -> float:
    """The cost of cleaning.

    A scale or a prediction is far quicker both to run and to compile, so it breaks even at about
    the same size.
    """
    return _A_CELL * count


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
    return wants_compiler(None, cost_of_cells(cells))


def _default_device() -> Any:
    [device] = jax.device_put(np.True_).devices()
    return device
