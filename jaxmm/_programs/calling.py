"""The one way from a call to a Fit."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxmm import _data
from jaxmm._doubts import Doubt
from jaxmm._fit import Fit, with_names
from jaxmm._fitting.pipeline import fit_arrays
from jaxmm._fitting.request import Arguments, Model, Settings
from jaxmm._inputs.checks import check_call
from jaxmm._status import FitWarning, Status
from jaxmm._warning import warn


def estimate(model: Model, X: Any, y: Any, **keywords: Any) -> Fit:
    """Check the call, run the compiled fit and, unless it is traced, act on its status."""
    settings, arguments = check_call(model, X, y, **keywords)
    # An explicit transfer, which jax.transfer_guard allows.
    arguments = jax.tree.map(lambda x: x if isinstance(x, Array) else jax.device_put(x), arguments)
    program = _program(settings, jax.tree.map(lambda x: (x.shape, x.dtype), arguments))
    fit = with_names(program(arguments), _data.column_names(X))
    if not _data.is_traced(fit.status):
        _report(fit)
    return fit


def _report(fit: Fit) -> None:
    """Raise if there is no fit, and warn of anything else that the user should know."""
    code, flags = jax.device_get((fit.status, fit.doubts))
    status, doubts = Status(int(code)), Doubt(int(flags))
    if status.is_fault:
        raise ValueError(status.message)
    remarks = [status.message] * (status != Status.SUCCESS)
    remarks += [f"Doubt.{doubt.name}: {doubt.message}" for doubt in doubts]
    if remarks:
        warn(f"{fit.estimator}: " + "\n".join(remarks), FitWarning)


@functools.lru_cache(maxsize=24)
def _program(settings: Settings, shapes: Any) -> Callable[[Arguments], Fit]:
    """A `jit` for each signature, so that the least recently used can be freed.

    A program holds 1,000 to 2,000 memory mappings on a CPU, and Linux allows a process 65,530.
    One `jit` for all would keep every program, and a loop over some fifty shapes would crash.
    """
    return jax.jit(functools.partial(fit_arrays, settings))
