"""The run of a job: resume, fit what is left chunk by chunk, and keep what is done."""

import dataclasses
import gc
import logging
import os
from collections.abc import Callable

import numpy as np
from jax.sharding import Mesh

from jaxmm._many import hosts, memory, planning, program
from jaxmm._many.checkpoint import Checkpoint
from jaxmm._many.fingerprint import differences, take_fingerprint, with_code_digest
from jaxmm._many.group import Chunk, Group
from jaxmm._many.job import Arrays, Job
from jaxmm._many.results import Results, take
from jaxmm._programs import costs
from jaxmm._programs.progress import progress_bar
from jaxmm._results.calibration import Result
from jaxmm._results.fit import with_names

_NO_ROOM = (
    "Even one data set at a time needs more memory than is available. Free some memory, or pass"
    " other `devices`."
)
_FEWER_AT_ONCE = (
    "The memory ran out. Run again with a smaller `memory`, so that fewer data sets are fitted at"
    " once."
)

_logger = logging.getLogger("jaxmm")


def run(
    job: Job,
    mesh: Mesh,
    budget: float | None,
    folder: str | os.PathLike[str] | None,
    show_progress: bool,
) -> Result:
    shared, count = job.shared(), len(job.data)
    settings = program.check(job, shared, longest := int(job.data.lengths.max()))
    if settings is not None and mesh.devices[0].platform == "cpu":
        lam = (job.shared_keywords | take(job.varying_keywords, 0)).get("lam")
        costs.require_room((longest, job.data.n_columns), job.data.dtype, settings, lam)
    compiled = planning.wants_compiler(job, mesh, settings)
    lengths = _padded_lengths(job, shared)
    shapes = {
        length: planning.padded_shape(job, length, int(np.sum(lengths == length)))
        for length in np.unique(lengths).tolist()
    }
    outline = program.outline(job, shared, longest, shapes[longest])
    results = Results(with_names(outline, job.data.feature_names), count)
    job = with_code_digest(job, shared)
    checkpoint = _resume(job, mesh, folder, results)
    shown = show_progress and hosts.is_first(mesh)
    try:
        with progress_bar(shown, job.call.name, int(results.done.sum()), count) as advance:

            def keep(chunk: Chunk) -> None:
                results.store(*chunk)
                if checkpoint:
                    checkpoint.write_if_due()
                advance(len(chunk[0]))

            for length in np.unique(lengths[~results.done]).tolist():
                waiting = np.flatnonzero((lengths == length) & ~results.done)
                group = Group(job, mesh, waiting, length, shapes[length])
                if not compiled and (fit_one := group.uncompiled()):
                    for chunk in group.in_turn(fit_one):
                        keep(chunk)
                else:
                    _in_chunks(group, budget, results, keep)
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
            if not memory.has_run_out(error):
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


def _padded_lengths(job: Job, shared: Arrays) -> np.ndarray:
    def is_allowed(length: int) -> bool:
        # Too few rows raise when they are the arrays' length, but set a status under a mask.
        try:
            program.check(job, shared, length)
        except ValueError:
            return False
        return True

    return planning.padded_lengths(job.data.lengths, job.data.n_columns, is_allowed)
