"""Clocks, core pinning and the name of the hardware."""

import concurrent.futures
import multiprocessing
import os
import platform
import statistics
import time
from collections.abc import Callable
from pathlib import Path


def seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def median_seconds(call: Callable[[], object], *, least: int = 3, budget: float = 1.0) -> float:
    """Median over `least` calls, and over as many more as start within `budget` seconds."""
    times = [seconds(call) for _ in range(least)]
    while sum(times) < budget:
        times.append(seconds(call))
    return statistics.median(times)


def pin(cores: int) -> None:
    """Keep this process, and the threads and processes it starts, on its first `cores` cores.

    Call it before JAX's first computation, which sizes the thread pool.
    """
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])


def always_compile() -> None:
    """Time the compiled way of running, here and in the processes that this one starts."""
    os.environ["JAXMM_COMPILE"] = "always"


def new_process() -> concurrent.futures.Executor:
    return concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def in_new_process(measure: Callable, *arguments: object):
    """For what a process does only once, such as sizing JAX's thread pool."""
    with new_process() as pool:
        return pool.submit(measure, *arguments).result()


def processor() -> str:
    """The CPU's name, and how many of its cores this process may use."""
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    cores = len(os.sched_getaffinity(0))
    return f"{names[0] if names else platform.machine()}, {cores} core{'s' * (cores > 1)}"


def jax_platform() -> str:
    import jax  # here, so that the peers' processes do not pay for it

    device = jax.devices()[0]
    name = processor() if device.platform == "cpu" else device.device_kind
    return f"jax {jax.__version__} on {name}"
