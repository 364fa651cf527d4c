"""Which data sets are fitted together: the lengths they are padded to, and the size of a chunk."""

import math
import numbers
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxmm._many import program
from jaxmm._many.job import Arrays, Job

# Fitting this many cells of padding takes about as long as compiling one more shape.
_CELLS_WORTH_A_SHAPE = 2**21
# A CPU solves a chunk's data sets in turn, so a chunk need only outweigh the cost of its launch.
_CPU_CHUNK, _CPU_CHUNK_CELLS = 32, 2**17
# What standardising and finishing a data set hold, in units of its X.
_CPU_COPIES = 8
# In lockstep a chunk takes as many steps as its slowest data set, and shows no progress meanwhile.
_LOCKSTEP_CHUNK = 1024
_FALLBACK_BUDGET = 2**30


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


def check_memory(memory: Any) -> None:
    valid = isinstance(memory, numbers.Real) and not isinstance(memory, bool)
    if memory is not None and not (valid and 0 < memory < math.inf):
        raise ValueError(f"memory must be a positive number of bytes, as 2e9 is, not {memory!r}.")


def chunk_size(
    job: Job, shared: Arrays, length: int, count: int, mesh: Mesh, memory: float | None
) -> int:
    """How many of `count` data sets a device takes at once: a power of 2, so that few compile."""
    device, cells = mesh.local_devices[0], length * job.data.n_columns
    inputs = job.varying(np.array([-1]), length)
    # Across hosts, each device also receives the fits of all the others.
    copies = 1 + mesh.size * mesh.is_multi_process
    traffic = _bytes(inputs) + copies * _bytes(program.outline(job, shared, length))
    if _solves_in_turn(device):
        # Not a function of `count`, so that any number of data sets shares one compilation.
        most = min(_CPU_CHUNK, _CPU_CHUNK_CELLS // cells)
        workspace = _CPU_COPIES * cells * job.data.dtype.itemsize
    else:
        most = min(_LOCKSTEP_CHUNK, 2 * math.ceil(count / mesh.size) - 1)
        workspace = _measure_workspace(job, shared, inputs, device)
    budget = (_default_budget(device) if memory is None else memory) - _bytes(shared)
    # The next chunk's inputs and results are on the device while this one runs.
    size = min(most, int(budget // (workspace + 2 * traffic)))
    return 2 ** (max(size, 1).bit_length() - 1)


def deal(indices: np.ndarray, n_devices: int, size: int) -> Iterator[np.ndarray]:
    """Chunks of shape (n_devices, size). The last is spread evenly, and filled up with -1."""
    for start in range(0, len(indices), n_devices * size):
        chunk = indices[start : start + n_devices * size]
        filled = np.pad(chunk, (0, n_devices * size - len(chunk)), constant_values=-1)
        yield filled.reshape(size, n_devices).T


def _solves_in_turn(device: Any) -> bool:
    return device.platform == "cpu"


def _default_budget(device: Any) -> float:
    """Half of what is free on the device, if it says."""
    stats = device.memory_stats() or {}
    if "bytes_limit" not in stats:
        return _FALLBACK_BUDGET
    return (stats["bytes_limit"] - stats.get("bytes_in_use", 0)) / 2


def _measure_workspace(job: Job, shared: Arrays, inputs: Any, device: Any) -> int:
    """XLA's own figure for a chunk of one, which holds for any estimator and any options."""
    mesh = program.make_mesh([device])
    arguments = (
        program.place(shared, mesh, program.WHOLE),
        *program.place(inputs, mesh, program.SPLIT),
    )
    with jax.set_mesh(mesh):
        analysis = program.fit_chunk.lower(job.call, mesh, *arguments).compile().memory_analysis()
    return analysis.temp_size_in_bytes  # type: ignore[union-attr]


def _bytes(arrays: Any) -> int:
    return sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(arrays))
