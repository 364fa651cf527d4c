"""Which data sets are fitted together: their padded shape, and chunks that keep to a budget."""

import math
import numbers
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jax.stages import Compiled

from jaxmm._host import resources
from jaxmm._host.resources import usable_cores
from jaxmm._many.job import Job
from jaxmm._run import lapack
from jaxmm._run.call import place_of, wants_compiler
from jaxmm._run.lapack import once_a_program
from jaxmm._run.padding import Size

# Fitting this many cells of padding takes about as long as compiling one more shape.
_CELLS_WORTH_A_SHAPE = 2**21
# A CPU solves a chunk's data sets in turn, so a chunk need only outweigh the cost of its launch,
_CPU_CHUNK, _CPU_CHUNK_CELLS = 16, 2**17
# and that of factorising an X that they share.
_CPU_CHUNK_SHARING = 8
# In lockstep a chunk takes as many steps as its slowest data set, and shows no progress meanwhile.
_LOCKSTEP_CHUNK = 1024
# A first guess at a fit's workspace, in units of its arguments, so that few sizes are compiled.
_COPIES = 8
_FALLBACK_BUDGET, _FALLBACK_BUDGET_A_THREAD = 2**30, 2**28
_RUN_OUT = re.compile("resource.exhausted|out.?of.?memory|alloc_failed|failed to allocate", re.I)


def compiles(job: Job, mesh: Mesh) -> bool:
    """By the whole job, and not by what a checkpoint leaves of it, so that a rerun repeats."""
    procedure, (lengths, counts) = (
        job.call.procedure,
        np.unique(job.data.lengths, return_counts=True),
    )
    seconds = counts @ [procedure.seconds((n, job.data.n_columns)) for n in lengths.tolist()]
    wanted = wants_compiler(job.compile, float(seconds), procedure.worth_compiling)
    is_local_cpu = mesh.devices[0].platform == "cpu" and not mesh.is_multi_process
    return wanted or not (is_local_cpu and place_of(()).is_plain)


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


def padded_shape(job: Job, length: int, count: int) -> Size:
    """The bucket for `count` data sets, unless they are so many that their own shape pays."""
    shape = length, job.data.n_columns
    padded = job.call.procedure.bucket(shape)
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


def best_size(job: Job, shape: Size, count: int, mesh: Mesh) -> int:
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


class Chunking(NamedTuple):
    program: Compiled
    size: int  # the data sets that a chunk gives each device
    threads: int  # the chunks that run at once

    def halved(self) -> tuple[int, int] | None:
        """The size and the threads that take half the memory, unless nothing is left to halve."""
        if self.size > 1:
            return self.size // 2, self.threads
        return (1, self.threads // 2) if self.threads > 1 else None


def check_memory(memory: Any) -> None:
    valid = isinstance(memory, numbers.Real) and not isinstance(memory, bool)
    if memory is not None and not (valid and 0 < memory < math.inf):
        raise ValueError(
            f"memory must be a positive number of bytes, such as 2e9 for 2 GB, not {memory!r}."
        )


def budget_on(device: Any, asked: float | None, threads: int, sharers: int) -> float:
    """The bytes to plan for, within what the user `asked` for and the device has.

    On a GPU that is half. The rest is for what the compiler's figures leave out: the workspace of
    cuSOLVER, and the allocator's rounding of a block up to a power of 2.
    """
    if (free := free_on(device)) is not None:
        return min(free, asked or math.inf) / 2
    usual = max(_FALLBACK_BUDGET, threads * _FALLBACK_BUDGET_A_THREAD)
    free = resources.free_memory() / sharers if device.platform == "cpu" else math.inf
    return asked or min(usual, free / 2)


def free_on(device: Any) -> float | None:
    """What JAX's allocator would still give, if it says.

    With preallocation, the limit is the pool that JAX holds. Without, it is the size to which the
    pool may grow, whatever other processes have taken. Then only a run shows what is there.
    """
    stats = device.memory_stats() or {}
    if stats.get("bytes_limit", 0) <= 0:
        return None
    taken = stats.get("bytes_in_use", 0) + stats.get("bytes_reserved", 0)
    return max(stats["bytes_limit"] - taken, 0)


def has_run_out(error: Exception) -> bool:
    """JAX reports it as one of two types, in the words of whichever library was allocating."""
    is_from_jax = isinstance(error, RuntimeError | ValueError)
    return isinstance(error, MemoryError) or (is_from_jax and bool(_RUN_OUT.search(str(error))))


def within_budget(
    build: Callable[[int], Compiled], size: int, threads: int, budget: float, each: int
) -> Chunking:
    """The largest chunks up to `size`, on the most threads up to `threads`, within `budget`.

    Args:
        build: compiles the program for chunks of a given size.
        size: it is rounded down to a power of 2, so that few sizes compile.
        threads: they are given up only once a chunk holds a single data set.
        budget: the bytes on a device, less those of the arguments that all data sets share.
        each: the bytes of a data set's own arguments.
    """
    size = _power_of_two(min(size, budget / (threads * _COPIES * each)))
    while True:
        try:
            program = build(size)
        except Exception as error:  # a GPU's compiler tries kernels out
            if size == 1 or not has_run_out(error):
                raise
            size = _power_of_two(size / 4)
            continue
        waiting = size * each  # the next chunk's arguments
        running = waiting + working_bytes(program)
        needed = threads * running + waiting
        if needed <= budget or size == 1:
            return Chunking(program, size, max(1, min(threads, int((budget - waiting) / running))))
        size = _power_of_two(size * budget / needed)


@once_a_program
def working_bytes(program: Compiled) -> int:
    """What a run takes on each device besides its arguments; 0 if the backend does not say."""
    analysis = program.memory_analysis()
    return 0 if analysis is None else analysis.temp_size_in_bytes + analysis.output_size_in_bytes


def count_bytes(arrays: Any) -> int:
    return sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(arrays))


def _power_of_two(size: float) -> int:
    return 2 ** (max(int(size), 1).bit_length() - 1)
