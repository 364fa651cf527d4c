"""The one way from a call to a Fit."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxmm import _data
from jaxmm._fit import Fit, with_names
from jaxmm._fitting.pipeline import fit_arrays
from jaxmm._fitting.request import Arguments, LossName, Settings
from jaxmm._inputs.checks import check_call, check_model
from jaxmm._status import FitWarning, Status


def estimate(name: str, loss: LossName, X: Any, y: Any, **keywords: Any) -> Fit:
    """Check the call, run the compiled fit and, unless it is traced, act on its status."""
    model, keywords = check_model(name, loss, **keywords)
    settings, arguments = check_call(model, X, y, **keywords)
    # An explicit transfer, which jax.transfer_guard allows.
    arguments = jax.tree.map(lambda x: x if isinstance(x, Array) else jax.device_put(x), arguments)
    program = _program(settings, jax.tree.map(lambda x: (x.shape, x.dtype), arguments))
    fit = with_names(program(arguments), _data.column_names(X))
    if not _data.is_traced(fit.status):
        status = Status(int(jax.device_get(fit.status)))
        if status.is_fault:
            raise ValueError(status.message)
        if status != Status.SUCCESS:
            warnings.warn(f"{model.name}: {status.message}", FitWarning, stacklevel=3)
    return fit


@functools.lru_cache(maxsize=24)
def _program(settings: Settings, shapes: Any) -> Callable[[Arguments], Fit]:
    """A `jit` for each signature, so that the least recently used can be freed.

    A program holds 1,000 to 2,000 memory mappings on a CPU, and Linux allows a process 65,530.
    One `jit` for all would keep every program, and a loop over some fifty shapes would crash.
    """
    return jax.jit(functools.partial(fit_arrays, settings))
