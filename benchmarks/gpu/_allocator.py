"""What `fit_many` plans for, beside what JAX's allocator then reports."""

import os
import warnings

import jax
import numpy as np

import jaxmm
from jaxmm._many import memory, planning, program
from jaxmm._many.group import Group
from jaxmm._many.job import make_job

from ..common import timing
from ..speed.many import stacks

BUDGET = 2**28


def measure(platform: str, scenario: int, count: int, preallocate: bool) -> dict:
    """In a new process, since JAX chooses its allocator once. The sizes are in bytes."""
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = str(preallocate).lower()
    timing.always_compile()
    warnings.simplefilter("ignore", jaxmm.FitWarning)
    device, (X, y) = jax.devices(platform)[0], stacks(scenario, count)
    job, mesh, n = make_job(jaxmm.mm_lasso, X, y, None, {}), program.make_mesh([device]), len(y[0])
    plan = Group(job, mesh, np.arange(count), n, planning.padded_shape(job, n, count)).plan(BUDGET)
    before = device.memory_stats() or {}
    jaxmm.fit_many(jaxmm.mm_lasso, X, y, devices=[device], memory=BUDGET, progress=False)
    return {
        "size": plan.size,
        "workspace": plan.threads * memory.working_bytes(plan.program),
        "before": before,
        "after": device.memory_stats() or {},
    }


def verdict(before: dict, after: dict) -> str:
    """The peak cannot be reset, so one that the compiler's trials set can hide that of the run."""
    if "peak_bytes_in_use" not in after:
        return "not reported"
    if after["peak_bytes_in_use"] <= before["bytes_in_use"] + BUDGET:
        return "ok"
    return "hidden" if after["peak_bytes_in_use"] == before["peak_bytes_in_use"] else "FAILED"
