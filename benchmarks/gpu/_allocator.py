"""What `fit_many` plans for, beside what JAX's allocator then reports."""

import jaxmm
from jaxmm._many import planning

from ._agreement import running_on
from ._speed import plan_of

BUDGET = 2**28


def measure(device, X, y) -> dict:
    """The sizes are in bytes."""
    with running_on(device, "always"):
        plan = plan_of(device, jaxmm.mm_lasso, X, y, BUDGET)
        before = device.memory_stats() or {}
        jaxmm.fit_many(jaxmm.mm_lasso, X, y, memory=BUDGET, progress=False)
    after = device.memory_stats() or {}
    return verdict(before, after) | {
        "budget": BUDGET,
        "chunk": plan.size,
        "planned": plan.threads * planning.working_bytes(plan.program),
        "peak_before": before.get("peak_bytes_in_use"),
        "peak": after.get("peak_bytes_in_use"),
        "pool": after.get("pool_bytes"),
        "limit": after.get("bytes_limit"),
    }


def verdict(before: dict, after: dict) -> dict:
    """The peak cannot be reset, so one that the compiler's trials set can hide that of the run."""
    if "peak_bytes_in_use" not in after:
        return {"result": "skipped", "why": "This device does not report its memory."}
    if after["peak_bytes_in_use"] <= before["bytes_in_use"] + BUDGET:
        return {"result": "ok"}
    if after["peak_bytes_in_use"] == before["peak_bytes_in_use"]:
        return {"result": "skipped", "why": "The compiler's peak hides that of the run."}
    return {"result": "FAILED"}
