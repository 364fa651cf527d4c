"""Thousands of data sets in one call."""

import dataclasses
import gc
import logging
import os
import pathlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar, cast

import numpy as np
from jax.sharding import Mesh

from jaxmm._calibration.model import Calibration
from jaxmm._host import forks
from jaxmm._host.messages import progress_bar, wants_progress, warn
from jaxmm._many import hosts, planning
from jaxmm._many.checkpoint import Checkpoint, Results, describe_trouble
from jaxmm._many.chunks import Chunk, Group, make_mesh
from jaxmm._many.fingerprint import differences, take_fingerprint
from jaxmm._many.job import Job, make_job
from jaxmm._many.keywords import without_partial
from jaxmm._many.planning import check_memory, has_run_out
from jaxmm._records.request import ArrayLike
from jaxmm._records.status import FitWarning
from jaxmm._results.fit import Fit
from jaxmm._results.result import Result, defaults_of, with_names, with_provenance

_Result = TypeVar("_Result", Fit, Calibration)
_NO_ROOM = (
    "Even one data set at a time needs more memory than is available. Free some memory, or pass"
    " other `devices`."
)
_FEWER_AT_ONCE = (
    "The memory ran out. Run again with a smaller `memory`, so that fewer data sets are fitted at"
    " once."
)

_logger = logging.getLogger("jaxmm")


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
    job, mesh = make_job(estimator, X, y, each, keywords), make_mesh(devices)
    with forks.tracing_by_us():
        fits = _run_job(job, mesh, memory, checkpoint, wants_progress(progress))
    if trouble := describe_trouble(fits):
        warn(trouble, FitWarning)
    function, given = without_partial(estimator, keywords)
    given = {"estimator": function} | defaults_of(function) | given
    for name, values in (each or {}).items():
        given.pop(name, None)
        given[f"each[{name!r}]"] = values
    given |= {} if checkpoint is None else {"checkpoint": pathlib.Path(checkpoint).name}
    return cast(_Result, with_provenance(fits, "fit_many", given))


def _run_job(
    job: Job,
    mesh: Mesh,
    budget: float | None,
    folder: str | os.PathLike[str] | None,
    show_progress: bool,
) -> Result:
    procedure, arguments, shape, _ = job.call
    if mesh.devices[0].platform == "cpu":
        procedure.require_room(shape, arguments)
    lengths, count, groups = _padded_lengths(job), len(job.data), []
    for length in np.unique(lengths).tolist():
        indices = np.flatnonzero(lengths == length)
        padded = planning.padded_shape(job, length, len(indices))
        groups.append(Group(job, mesh, indices, length, padded))
    outline, compiled = groups[-1].outline(planning.compiles(job, mesh))
    results = Results(with_names(outline, job.data.feature_names), count)
    checkpoint = _resume(job, mesh, folder, results)
    shown = show_progress and hosts.is_first(mesh)
    try:
        with progress_bar(shown, job.name, int(results.done.sum()), count) as advance:

            def keep(chunk: Chunk) -> None:
                results.store(*chunk)
                if checkpoint:
                    checkpoint.write_if_due()
                advance(len(chunk[0]))

            for group in groups:
                group = dataclasses.replace(
                    group, indices=group.indices[~results.done[group.indices]]
                )
                if compiled:
                    _in_chunks(group, budget, results, keep)
                elif len(group.indices):
                    for chunk in group.in_turn():
                        keep(chunk)
    finally:  # after Ctrl-C too
        if checkpoint:
            checkpoint.write()
    return results.fit


def _in_chunks(
    group: Group, budget: float | None, results: Results, keep: Callable[[Chunk], None]
) -> None:
    """If the memory runs out, as it may on a shared card, fit the rest in smaller chunks."""
    at_most = None
    while len(group.indices):
        plan = group.plan(budget, at_most)
        try:
            group.run(plan, keep)
        except Exception as error:
            if not has_run_out(error):
                raise
            # The other hosts of a cluster are inside this chunk, and cannot be told to stop.
            if group.mesh.is_multi_process or not (at_most := plan.halved()):
                error.add_note(_NO_ROOM if plan.size == 1 else _FEWER_AT_ONCE)
                raise
        else:
            return
        _logger.warning("The memory ran out, so fit_many goes on with half as many fits at once.")
        gc.collect()  # the failed chunk's arrays hang on its traceback
        group = dataclasses.replace(group, indices=group.indices[~results.done[group.indices]])


def _resume(
    job: Job, mesh: Mesh, folder: str | os.PathLike[str] | None, results: Results
) -> Checkpoint | None:
    """Agree on the job and fill in what `folder` holds. Only the first process gets to write."""
    if folder is None and not mesh.is_multi_process:
        return None
    fingerprint = take_fingerprint(job)
    use = {"use of checkpoint": str(folder is not None)}
    everyone = hosts.exchange(mesh, fingerprint.entries | use)
    for process, other in enumerate(everyone):
        if different := differences(other, everyone[0]):
            raise ValueError(
                f"Process {process} differs from process 0 in {different}. Every process must make"
                " the same call, with all the data sets. To let each process run its own job, pass"
                " devices=jax.local_devices()."
            )
    if folder is None:
        return None
    checkpoint = Checkpoint(folder, fingerprint, results)
    hosts.on_first(mesh, checkpoint.restore)
    hosts.copy_from_first(mesh, results.done)
    if results.done.any():
        hosts.copy_from_first(mesh, results.fit)
    return checkpoint if hosts.is_first(mesh) else None


def _padded_lengths(job: Job) -> np.ndarray:
    def is_allowed(length: int) -> bool:
        # Too few rows raise when they are the arrays' length, but set a status under a mask.
        try:
            job.checked(length)
        except ValueError:
            return False
        return True

    return planning.padded_lengths(job.data.lengths, job.data.n_columns, is_allowed)
