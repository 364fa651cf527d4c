"""Chunks that keep to a budget, by the compiler's own figures for the program that will run."""

import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.stages import Compiled

# A first guess at a fit's workspace, in units of its arguments, so that few sizes are compiled.
_COPIES = 8
_FALLBACK_BUDGET, _FALLBACK_BUDGET_A_THREAD = 2**30, 2**28


class Plan(NamedTuple):
    program: Compiled
    size: int  # the data sets that a chunk gives each device
    threads: int  # the chunks that run at once


def check_memory(memory: Any) -> None:
    valid = isinstance(memory, numbers.Real) and not isinstance(memory, bool)
    if memory is not None and not (valid and 0 < memory < math.inf):
        raise ValueError(f"memory must be a positive number of bytes, as 2e9 is, not {memory!r}.")


def default_budget(device: Any, threads: int) -> float:
    """Half of what is free on the device, if it says."""
    stats = device.memory_stats() or {}
    if "bytes_limit" not in stats:
        return max(_FALLBACK_BUDGET, threads * _FALLBACK_BUDGET_A_THREAD)
    return (stats["bytes_limit"] - stats.get("bytes_in_use", 0)) / 2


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
        except jax.errors.JaxRuntimeError as error:  # a GPU's compiler tries kernels out
            if size == 1 or "RESOURCE_EXHAUSTED" not in str(error):
                raise
            size = _power_of_two(size / 4)
            continue
        waiting = size * each  # the next chunk's arguments
        running = waiting + working_bytes(program)
        needed = threads * running + waiting
        if needed <= budget or size == 1:
            return Plan(program, size, max(1, min(threads, int((budget - waiting) / running))))
        size = _power_of_two(size * budget / needed)


def working_bytes(program: Compiled) -> int:
    """What a run takes on each device besides its arguments; 0 if the backend does not say."""
    analysis = program.memory_analysis()
    return 0 if analysis is None else analysis.temp_size_in_bytes + analysis.output_size_in_bytes


def count_bytes(arrays: Any) -> int:
    return sum(x.nbytes for x in jax.tree.leaves(arrays))


def _power_of_two(size: float) -> int:
    return 2 ** (max(int(size), 1).bit_length() - 1)
