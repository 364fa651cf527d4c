"""Throughput. A way of fitting compiles what it can, and gives the call that is then timed."""

import functools
from collections.abc import Callable

import jax
import numpy as np

import jaxmm
from jaxmm._many import chunks, planning
from jaxmm._many.chunks import Group
from jaxmm._many.job import make_job

from ..common import timing
from ._agreement import bits, running_on
from ._schedule import Alone, skipped

_SECONDS_OF_REPEATS = 1.5


def one_call(device, estimator, X, y) -> Callable:
    call = functools.partial(estimator, X[0], y[0])
    call()
    return call


def under_vmap(device, estimator, X, y) -> Callable:
    return functools.partial(jax.jit(jax.vmap(estimator)).lower(X, y).compile(), X, y)


def in_chunks(device, estimator, X, y) -> Callable:
    plan_of(device, estimator, X, y)
    return functools.partial(jaxmm.fit_many, estimator, X, y, progress=False)


def plan_of(device, estimator, X, y, budget: float | None = None) -> planning.Chunking:
    """Compile the program of `fit_many`, but take none of the memory that a run would."""
    job, (count, n) = make_job(estimator, X, y, None, {}), y.shape
    shape = planning.padded_shape(job, n, count)
    return Group(job, chunks.make_mesh([device]), np.arange(count), n, shape).plan(budget)


def measure(device, way: Callable, name: str, X, y, alone: Alone) -> dict:
    """From NumPy's arrays to NumPy's arrays. The first run is left out, and gives the bits."""
    ready, fits = [], []

    def run() -> None:
        fits[1:] = [jax.device_get(ready[0]())]

    with running_on(device, "always"):
        compiling = timing.seconds(lambda: ready.append(way(device, getattr(jaxmm, name), X, y)))
        alone()
        try:
            run()
        except Exception as error:
            if not planning.has_run_out(error):
                raise
            return skipped("The batch does not fit in the device's memory.")
        seconds = timing.median_seconds(run, least=1, budget=_SECONDS_OF_REPEATS)
    first, last = fits
    repeats, is_finite = bits(first) == bits(last), bool(np.isfinite(first.residuals).all())
    return {
        "result": "ok" if repeats and is_finite else "FAILED",
        "on": timing.processor() if device.platform == "cpu" else device.device_kind,
        "data_sets": len(y),
        "shape": X.shape[1:],
        "compiling": compiling,
        "seconds": seconds,
        "troubled": int(np.count_nonzero(first.status)),
        "repeats": repeats,
    } | ({} if is_finite else {"why": "Some residuals are not finite."})
