"""Thousands of data sets in one call."""

import os
import pathlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar, cast

from jaxmm._host import forks
from jaxmm._inputs.warning import warn
from jaxmm._many import program, running
from jaxmm._many.job import make_job
from jaxmm._many.keywords import unwrap
from jaxmm._many.memory import check_memory
from jaxmm._many.results import describe_trouble
from jaxmm._programs.progress import is_wanted
from jaxmm._records.request import ArrayLike
from jaxmm._records.status import FitWarning
from jaxmm._results.calibration import Calibration
from jaxmm._results.fit import Fit
from jaxmm._results.provenance import defaults_of, with_provenance

_Result = TypeVar("_Result", Fit, Calibration)


def fit_many(
    estimator: Callable[..., _Result],
    X: ArrayLike,
    y: ArrayLike,
    *,
    each: Mapping[str, Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    devices: Sequence[Any] | None = None,
    memory: float | None = None,
    **keywords: Any,
) -> _Result:
    """Fit `estimator` to B data sets, in chunks, on all devices and CPU cores.

    Each data set gets the fit of a single call with the same keywords, to rounding error. A bad
    one gets its `status` and NaN, and one `FitWarning` sums up the statuses and the doubts. A small
    job on a CPU is not worth compiling, and runs on one core; see `Options.compile`.

    Args:
        estimator: one of jaxmm's, `calibrate`, or a function `(X, y, **keywords) -> Fit` that
            `vmap` accepts.
        X: a stack (B, n, p), which may be memory-mapped; a list of B arrays or frames (nᵢ, p); or
            one (n, p) for all data sets.
        y: a stack (B, n), a list of B arrays (nᵢ,), or one (n,) for all. With one X, also an
            array or frame (n, B) with one response per column.
        each: keywords with one entry per data set, as in `{"lam": lams}`. `lam`, `key`, `scale`,
            `init`, `c1` and `penalty_weights` can vary.
        checkpoint: a folder that keeps the finished fits. The same call resumes from it.
        progress: whether to show a bar. By default yes in a terminal or notebook, if tqdm is there.
        devices: by default all of `jax.devices()`, on every host of a `jax.distributed` cluster.
            Each host then makes the same call, and each gets all the fits.
        memory: the bytes that the chunks may take on a device. By default at most half of what
            is free. A chunk holds at least one data set, and is halved if the memory runs out.
        **keywords: the estimator's. `mask`, `sample_weight`, `noise`, `groups` and labels for
            `folds` take any form that y takes.

    Returns:
        One `Fit` or `Calibration` of NumPy arrays with a leading axis of B, in input order. Arrays
        with one entry per row are as long as the longest data set, and masked in the padding.

    Raises:
        ValueError: before any fit, on bad shapes or keywords, or a checkpoint of another job.
    """
    if not (checkpoint is None or (isinstance(checkpoint, str | os.PathLike) and checkpoint)):
        raise ValueError(f"checkpoint must be the path of a folder, not {checkpoint!r}.")
    check_memory(memory)
    forks.require_usable_backend()
    job, mesh = make_job(estimator, X, y, each, keywords), program.make_mesh(devices)
    with forks.tracing_by_us():
        fits = running.run(job, mesh, memory, checkpoint, is_wanted(progress))
    if trouble := describe_trouble(fits):
        warn(trouble, FitWarning)
    function, given = unwrap(estimator, keywords)
    given = {"estimator": function} | defaults_of(function) | given
    for name, values in (each or {}).items():
        given.pop(name, None)
        given[f"each[{name!r}]"] = values
    given |= {} if checkpoint is None else {"checkpoint": pathlib.Path(checkpoint).name}
    return cast(_Result, with_provenance(fits, "fit_many", given))
