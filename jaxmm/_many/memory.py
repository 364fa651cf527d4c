"""Chunks that keep to a budget, by the compiler's own figures for the program that will run."""

import math
import numbers
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.stages import Compiled

from jaxmm._host import resources
from jaxmm._programs.facts import once_a_program

# A first guess at a fit's workspace, in units of its arguments, so that few sizes are compiled.
_COPIES = 8
_FALLBACK_BUDGET, _FALLBACK_BUDGET_A_THREAD = 2**30, 2**28
_RUN_OUT = re.compile("resource.exhausted|out.?of.?memory|alloc_failed|failed to allocate", re.I)


class Plan(NamedTuple):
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
    """What the user `asked` for, if the device has it."""
    if asked is None:
        return default_budget(device, threads, sharers)
    free = free_on(device)
    return asked if free is None else min(asked, free)


def default_budget(device: Any, threads: int, sharers: int = 1) -> float:
    """Half of what is free on the device. The `sharers` devices of a CPU split the host's."""
    if (free := free_on(device)) is not None:
        return free / 2
    usual = max(_FALLBACK_BUDGET, threads * _FALLBACK_BUDGET_A_THREAD)
    free = resources.free_memory() / sharers if device.platform == "cpu" else math.inf
    return min(usual, free / 2)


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


def plan(
    build: Callable[[int], Compiled], size: int, threads: int, budget: float, each: int
) -> Plan:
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
            return Plan(program, size, max(1, min(threads, int((budget - waiting) / running))))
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
