"""The run of a job: resume, fit what is left chunk by chunk, and keep what is done."""

import os
from collections.abc import Iterator

import jax
import numpy as np
from jax.sharding import Mesh

from jaxmm._fit import Fit, with_names
from jaxmm._many import hosts, planning, program
from jaxmm._many.checkpoint import Checkpoint
from jaxmm._many.fingerprint import differences, take_fingerprint, with_code_digest
from jaxmm._many.job import Arrays, Job
from jaxmm._many.progress import progress_bar
from jaxmm._many.results import Results, take

Chunk = tuple[np.ndarray, Fit]  # the indices of some data sets, and their fits


def run(
    job: Job,
    mesh: Mesh,
    memory: float | None,
    folder: str | os.PathLike[str] | None,
    show_progress: bool,
) -> Fit:
    shared, count = job.shared(), len(job.data)
    results = Results(program.outline(job, shared, int(job.data.lengths.max())), count)
    job = with_code_digest(job, shared)
    checkpoint = _resume(job, mesh, folder, results)
    launches = _launch(job, shared, mesh, memory, ~results.done)
    shown = show_progress and hosts.is_first(mesh)
    try:
        with progress_bar(shown, job.call.name, int(results.done.sum()), count) as advance:
            for indices, fits in map(_fetch, _one_ahead(launches)):
                results.store(indices, fits)
                if checkpoint:
                    checkpoint.write_if_due()
                advance(len(indices))
    finally:  # after Ctrl-C too
        if checkpoint:
            checkpoint.write()
    return with_names(results.fit, job.data.feature_names)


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
                " the same call, with all the data sets; or pass devices=jax.local_devices()."
            )
    if folder is None:
        return None
    checkpoint = Checkpoint(folder, fingerprint, results)
    hosts.on_first(mesh, checkpoint.restore)
    hosts.copy_from_first(mesh, results.done)
    if results.done.any():
        hosts.copy_from_first(mesh, results.fit)
    return checkpoint if hosts.is_first(mesh) else None


def _launch(
    job: Job, shared: Arrays, mesh: Mesh, memory: float | None, pending: np.ndarray
) -> Iterator[Chunk]:
    """Start the fits of one chunk after another, without waiting for them."""

    def is_allowed(length: int) -> bool:
        # Too few rows raise when they are the arrays' length, but set a status under a mask.
        try:
            program.outline(job, shared, length)
        except ValueError:
            return False
        return True

    padded = planning.padded_lengths(job.data.lengths, job.data.n_columns, is_allowed)
    is_local = [device.process_index == jax.process_index() for device in mesh.devices]
    on_devices = program.place(shared, mesh, program.WHOLE)
    for length in np.unique(padded[pending]).tolist():
        indices = np.flatnonzero(pending & (padded == length))
        size = planning.chunk_size(job, shared, length, len(indices), mesh, memory)
        for chunk in planning.deal(indices, mesh.size, min(hosts.exchange(mesh, size))):
            inputs = program.place(
                job.varying(chunk[is_local].ravel(), length), mesh, program.SPLIT
            )
            with jax.set_mesh(mesh):  # in place of any mesh that the caller has set
                fits = program.fit_chunk(job.call, mesh, on_devices, *inputs)
            yield chunk.ravel(), fits


def _one_ahead(launches: Iterator[Chunk]) -> Iterator[Chunk]:
    """Each chunk once the next is launched, so that the devices work while the host does."""
    current = next(launches, None)
    while current is not None:
        try:
            following = next(launches, None)
        finally:  # a failed launch must not cost the chunk before it
            yield current
        current = following


def _fetch(chunk: Chunk) -> Chunk:
    indices, fits = chunk
    return indices[indices >= 0], take(jax.device_get(fits), indices >= 0)
