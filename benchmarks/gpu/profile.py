"""On a machine with a GPU: where a large batch spends its time, for several widths of the window.

The window is that of `while_unfinished`, which steps only as many data sets as fill the card. The
data is on the card already, so the times are those of the program alone.
"""

import functools
import os
import re
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import jax

import jaxmm
from jaxmm._core import batching
from jaxmm._run.cache import options_for

from ..common import timing
from ..common.reporting import command_line, duration, load, positive, print_table, rounded, save
from ..speed.many import stacks
from . import _schedule
from ._data import made_up_spectra
from .check import MOST_JOBS

PROBLEMS = {
    "Scenario 4": functools.partial(stacks, 4),
    "Spectra": made_up_spectra,
    "Scenario 2": functools.partial(stacks, 2),
}
NO_WINDOW = 62
# By the function that a kernel was traced in.
PARTS = {"jit(step)": "Stepwise start", "jit(reweight)": "Descent"}


def kernel_seconds(call: Callable[[], object]) -> Counter:
    """By the name of the instruction that launched them."""
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            call()
        [path] = Path(folder).rglob("*.xplane.pb")
        planes = jax.profiler.ProfileData.from_file(str(path)).planes
    seconds = Counter()
    for event in (x for plane in planes for line in plane.lines for x in line.events):
        if name := dict(event.stats).get("hlo_op"):
            seconds[name] += event.duration_ns / 1e9
    return seconds


def measure(problem: str, count: int, exponent: int, alone: _schedule.Alone) -> dict:
    batching._FULL_STEP, data = 2**exponent, PROBLEMS[problem](count)
    # Kernels in a command buffer would have no names.
    options = options_for(jax.default_backend()) | {"xla_gpu_enable_command_buffer": ""}
    program = jax.jit(jax.vmap(jaxmm.mm_lasso)).lower(*data).compile(options)
    lines = dict(re.findall(r"^ +(?:ROOT )?%(\S+) = (.*)$", program.as_text(), re.M))
    alone()
    data = jax.block_until_ready(jax.device_put(data))

    def call() -> object:
        return jax.block_until_ready(program(*data))

    kernels, parts = kernel_seconds(call), Counter()
    for name, seconds in kernels.items():
        parts[next((x for key, x in PARTS.items() if key in lines.get(name, "")), "Rest")] += (
            seconds
        )
    shapes = {name: re.sub(r"\{.*?\}|, s8\[\d+\]", "", x) for name, x in lines.items()}
    return {
        "on": timing.jax_platform(),
        "data_sets": count,
        "seconds": timing.median_seconds(call, least=1),
        "workspace": program.memory_analysis().temp_size_in_bytes,
        "parts": parts,
        "kernels": [(k, shapes.get(k, "")[:40], x) for k, x in kernels.most_common(12)],
    }


def report(results: dict) -> None:
    parts = [*PARTS.values(), "Rest"]
    rows = [
        [name, x["on"], duration(x["seconds"]), rounded(x["data_sets"] / x["seconds"])]
        + [duration(x["parts"].get(part, 0)) for part in parts]
        + [rounded(x["workspace"] / 1e9)]
        for name, x in results.items()
    ]
    header = ["Case", "On", "The batch", "Fits a second", *parts, "Workspace, GB"]
    note = "The parts are the kernels' times. The saved results name the longest kernels."
    print_table("`mm_lasso` under `vmap`", header, rows, note)


def tasks_of(count: int, exponents: list[int]) -> dict[str, _schedule.Task]:
    return {
        f"{problem}, {'no window' if x == NO_WINDOW else f'a step of 2^{x}'}": functools.partial(
            measure, problem, count, x
        )
        for problem in PROBLEMS
        for x in (*exponents, NO_WINDOW)
    }


def main() -> None:
    add = (parser := command_line(__doc__)).add_argument
    add("--count", type=positive, default=4096, help="data sets in the batch")
    add("--steps", type=positive, nargs="+", default=[24, 25, 26, 27], help="as powers of 2")
    add("--minutes", type=float, default=5, help="the deadline")
    args = parser.parse_args()
    path = args.results / "gpu_profile.json"
    if not args.report:
        os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
        tasks, seconds = tasks_of(args.count, args.steps), 60 * args.minutes
        found = dict(_schedule.run(tasks, MOST_JOBS, time.monotonic() + seconds, seconds))
        save(path, {name: found[name] for name in tasks if "why" not in found[name]})
        print(*(f"{name}: {x['why']}" for name, x in found.items() if "why" in x), sep="\n")
    report(load(path, required=True))


if __name__ == "__main__":
    main()
