"""Which data sets are fitted together: their padded shape, and the size and number of chunks."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jax.sharding import Mesh
from jax.stages import Compiled

from jaxmm._host.resources import usable_cores
from jaxmm._inputs.padding import Shape
from jaxmm._many.job import Job
from jaxmm._programs import costs, eager, lapack
from jaxmm._programs.buckets import bucket
from jaxmm._records.ensemble import Plan
from jaxmm._records.request import Settings

# Fitting this many cells of padding takes about as long as compiling one more shape.
_CELLS_WORTH_A_SHAPE = 2**21
# A CPU solves a chunk's data sets in turn, so a chunk need only outweigh the cost of its launch,
_CPU_CHUNK, _CPU_CHUNK_CELLS = 16, 2**17
# and that of factorising an X that they share.
_CPU_CHUNK_SHARING = 8
# In lockstep a chunk takes as many steps as its slowest data set, and shows no progress meanwhile.
_LOCKSTEP_CHUNK = 1024


def wants_compiler(job: Job, mesh: Mesh, settings: Settings | Plan | None) -> bool:
    """By the whole job, and not by what a checkpoint leaves of it, so that a rerun repeats."""
    lengths, counts = np.unique(job.data.lengths, return_counts=True)
    each = [costs.of_call((n, job.data.n_columns), settings) for n in lengths.tolist()]
    wanted = costs.wants_compiler(job.compile, float(counts @ each), settings)
    is_local_cpu = mesh.devices[0].platform == "cpu" and not mesh.is_multi_process
    return wanted or not (is_local_cpu and eager.is_plain([]))


def padded_lengths(
    lengths: np.ndarray, n_columns: int, allowed: Callable[[int], bool]
) -> np.ndarray:
    """The length to pad each data set to. Each distinct one is at most half the next."""
    padded = np.full(len(lengths), length := int(lengths.max()))
    while (short := 2 * lengths <= length).any():
        shorter = int(lengths[short].max())
        saved = int(short.sum()) * (length - shorter) * n_columns
        if saved < _CELLS_WORTH_A_SHAPE or shorter == 0 or not allowed(shorter):
            break
        padded[short] = length = shorter
    return padded


def padded_shape(job: Job, length: int, count: int) -> Shape:
    """The bucket for `count` data sets, unless they are so many that their own shape pays."""
    shape = length, job.data.n_columns
    if not job.call.is_ours:
        return shape
    padded = bucket(shape, penalised=job.call.is_penalised)
    wasted = count * (math.prod(padded) - math.prod(shape))
    return padded if wasted < _CELLS_WORTH_A_SHAPE else shape


def most_threads(mesh: Mesh) -> int:
    """A chunk keeps one core a device busy. The hosts of a cluster must launch in one order."""
    if mesh.is_multi_process or not _solves_in_turn(mesh.devices[0]):
        return 1
    return math.ceil(usable_cores() / mesh.size)


def safe_threads(program: Compiled, mesh: Mesh, threads: int) -> int:
    """No more than leave a thread of XLA's pool free, whatever the program's calls hold."""
    if threads > 1 and (blocking := lapack.count_blocking_calls(program)):
        return max(1, min(threads, (usable_cores() - 1) // (blocking * mesh.size)))
    return threads


def best_size(job: Job, shape: Shape, count: int, mesh: Mesh) -> int:
    """How many of `count` data sets a device would take at once, given the memory."""
    if not _solves_in_turn(mesh.devices[0]):
        return min(_LOCKSTEP_CHUNK, 2 * math.ceil(count / mesh.size) - 1)
    # Not a function of `count`, so that any number of data sets shares one compilation.
    size = min(_CPU_CHUNK, _CPU_CHUNK_CELLS // math.prod(shape))
    return max(size, _CPU_CHUNK_SHARING) if job.shares_design else size


def deal(indices: np.ndarray, n_devices: int, size: int, threads: int) -> Iterator[np.ndarray]:
    """Chunks of shape (n_devices, size), filled up with -1. Each thread gets an equal share."""
    rounds = math.ceil(len(indices) / (n_devices * size * threads))
    n_chunks = min(rounds * threads, math.ceil(len(indices) / n_devices))
    for chunk in np.array_split(indices, n_chunks):
        filled = np.pad(chunk, (0, n_devices * size - len(chunk)), constant_values=-1)
        yield filled.reshape(size, n_devices).T


def _solves_in_turn(device: Any) -> bool:
    return device.platform == "cpu"
