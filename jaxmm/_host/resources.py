"""The cores and the memory that this process may use.

On Linux a container, Slurm or systemd sets its limits in control groups, of version 1 or 2, while
the system goes on reporting the whole machine. What cannot be read is taken to be unlimited.
"""

import math
import os
import pathlib
from collections.abc import Iterator

_PROC, _CGROUPS = pathlib.Path("/proc"), pathlib.Path("/sys/fs/cgroup")
# By version: the files of the limit and of the use, and the entry for cached files that can go.
_MEMORY_FILES = (
    ("memory.max", "memory.current", "inactive_file"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)
_OWN_LIMITS = {"address": "VmSize:", "data": "VmData:"}  # each, and what counts against it
_TAKEN_BY_JAX = 2**27  # no process that has imported JAX has less, so we need not look


def visible_cores() -> int:
    """The cores that this process may run on, by which XLA and BLAS size their pools."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def usable_cores() -> int:
    """As many of the visible cores as a quota of CPU time can keep busy, rounded up."""
    cores = visible_cores()
    for group in _groups("cpu"):
        version_1 = group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us"
        match _numbers(group / "cpu.max") or _numbers(*version_1):
            case [quota, period] if quota > 0 and period > 0:
                cores = min(cores, math.ceil(quota / period))
    return cores


def free_memory() -> float:
    """The bytes that this process can still take, without swapping or being killed."""
    free = [1024 * _table(_PROC / "meminfo").get("MemAvailable:", math.inf)]
    for group in _groups("memory"):
        for limit, use, cached in _MEMORY_FILES:
            match _numbers(group / limit, group / use):
                case [allowed, used]:
                    free.append(allowed - used + _table(group / "memory.stat").get(cached, 0))
    return max(min(*free, _left_of_own_limits()), 0)


def most_memory() -> float:
    """The bytes that this process could never exceed, even with all the swap space."""
    system = _table(_PROC / "meminfo")
    limits = [1024 * system.get("MemTotal:", math.inf)]
    for group in _groups("memory"):
        limits += [x for limit, *_ in _MEMORY_FILES for x in _numbers(group / limit)]
    return min(min(limits) + 1024 * system.get("SwapTotal:", 0), _left_of_own_limits())


def _left_of_own_limits() -> float:
    """Under `ulimit -v` and `ulimit -d`, which count all that is mapped, whether used or not."""
    taken, left = _table(_PROC / "self" / "status"), math.inf
    for line in _text(_PROC / "self" / "limits").splitlines():
        match line.split():
            case ["Max", kind, _, soft, *_] if kind in _OWN_LIMITS and soft.isdecimal():
                left = min(left, int(soft) - 1024 * taken.get(_OWN_LIMITS[kind], 0))
    return max(left, 0)


def require_memory(needed: float, what: str, cure: str) -> None:
    """Refuse at once what the system would end by killing the process."""
    if needed > _TAKEN_BY_JAX and needed > (most := most_memory()):
        raise MemoryError(
            f"{what} would take at least {needed / 1e9:,.1f} GB of memory, but this process can"
            f" have {most / 1e9:,.1f} GB at most. {cure}"
        )


def _groups(controller: str) -> Iterator[pathlib.Path]:
    """This process's group and those above it, since the limit of each one holds.

    A container may see its own group as the root, and then the other folders do not exist.
    """
    for line in _text(_PROC / "self" / "cgroup").splitlines() or ["0::/"]:
        controllers, _, name = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            root = _CGROUPS / controller if controllers else _CGROUPS
            group = pathlib.PurePosixPath(name.lstrip("/"))
            yield from (root / x for x in (group, *group.parents))


def _numbers(*paths: pathlib.Path) -> list[int]:
    """Those in the files; none if there is a word among them, such as "max" or "-1"."""
    words = [word for path in paths for word in _text(path).split()]
    return list(map(int, words)) if all(word.isdecimal() for word in words) else []


def _table(path: pathlib.Path) -> dict[str, int]:
    rows = (line.split() for line in _text(path).splitlines())
    return {row[0]: int(row[1]) for row in rows if len(row) > 1 and row[1].isdecimal()}


def _text(path: pathlib.Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""
