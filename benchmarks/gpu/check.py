"""On a machine with a GPU: check each way of calling jaxmm against the CPU, and time both.

It prints a line for each case as that ends, and then a report in Markdown, which holds nothing of
your data and can go into a bug report. The cases compile side by side, the most telling first, and
the others are paused while one is timed. What has not ended by the deadline is skipped by name.
"""

import argparse
import fnmatch
import functools
import importlib.metadata
import os
import platform
import signal
import sys
import tempfile
import time
from pathlib import Path

import jax

import jaxmm
from jaxmm._host.messages import printable
from jaxmm._host.resources import usable_cores
from jaxmm._run.disk import SOURCE

from ..common import timing
from ..common.reporting import command_line, duration, load, positive, print_table, rounded, save
from ..common.scenarios import SCENARIOS
from ..speed.many import mebibytes
from . import _cases, _schedule

PACKAGES = "jax", "numpy", "scipy", "nvidia-cublas", "nvidia-cusolver"
SETTINGS = "XLA_FLAGS", "XLA_PYTHON_CLIENT_", "JAX_PLATFORMS", "JAX_ENABLE_", "JAX_DEFAULT_"
MOST_JOBS = 16  # each takes memory on the card, even while it only compiles
RESERVE = 25  # seconds, for our own imports and for ending the processes
LONGEST_TURN = 0.2  # of the time, for one timing


def describe(name: str, scenario: int, _: _schedule.Alone) -> dict:
    """The machine and the code, as a task. Our own process must not take the card."""
    device = jax.devices(name)[0]
    found = {(x.name, x.version) for x in importlib.metadata.distributions()}
    return {
        "Device": device.device_kind,
        "Platform": device.platform,
        "Runtime": " ".join(device.client.platform_version.split()),
        "CPU": timing.processor(),
        "System": f"{platform.platform()}, Python {platform.python_version()}",
        "jaxmm": f"{jaxmm.__version__}, source {SOURCE[:12]}",
        "Packages": ", ".join(
            f"{name} {version}"
            for name, version in sorted(found)
            if name.startswith(PACKAGES) and name != "jaxmm"
        ),
        "Scenario": scenario,
    } | {name: x for name, x in sorted(os.environ.items()) if name.startswith(SETTINGS)}


def path_for(folder: Path, kind: str) -> Path:
    """A run on the CPU must never pass for a card's."""
    return folder / ("gpu_rehearsal.json" if kind == "cpu" else "gpu.json")


def agreement_cells(x: dict) -> dict:
    by_rounding = "" if x["far_by_rounding"] is None else f" ({x['far_by_rounding']})"
    return {
        "Same status": f"{x['data_sets'] - x['other_status']} of {x['data_sets']}",
        "Gaps": f"{x['far']} over {x['close']}{by_rounding}",
        "Median gap": f"{x['median_gap']:.1e}",
        "Largest gap": f"{x['largest_gap']:.1e}",
        "Same bits twice": "yes" if x["repeats"] else "no",
    }


def speed_cells(x: dict) -> dict:
    return {
        "On": x["on"],
        "Data sets": "{:,} of {}x{}".format(x["data_sets"], *x["shape"]),
        "Compiling": duration(x["compiling"]),
        "Warm": duration(x["seconds"]),
        "Fits a second": rounded(x["data_sets"] / x["seconds"]),
        "Not SUCCESS": x["troubled"],
        "Same bits twice": "yes" if x["repeats"] else "no",
    }


def memory_cells(x: dict) -> dict:
    sizes = "budget", "planned", "peak_before", "peak", "pool", "limit"
    return {"Chunk": x["chunk"]} | {
        name.replace("_", " ").capitalize(): "" if x[name] is None else mebibytes(x[name])
        for name in sizes
    }


# By an entry that only their results have: the cells of a row, the title, and the note.
TABLES = {
    "median_gap": (
        agreement_cells,
        "The device against NumPy on the CPU",
        "A fit's gap is the median difference between the fitted values, in units of its scale. A"
        " gradient is compared with finite differences. In brackets is the number of such gaps"
        " that a change in the last digit of X causes on the CPU. The cases named spectra have"
        " made-up spectra, and those named fermentation have real ones.",
    ),
    "seconds": (
        speed_cells,
        "Speed",
        "The fits are by `mm_lasso`, or by `calibrate` on the made-up spectra. A warm time includes"
        " the transfers and the host's work, and the other cases were paused for it. Those named"
        " cpu run a compiled `fit_many` on a smaller sample, the first of the same data sets. The"
        " time of compiling includes the pauses for other cases.",
    ),
    "chunk": (memory_cells, "Memory of `fit_many`", ""),
}


def line(name: str, result: dict) -> str:
    cells = [cells_of(result) for key, (cells_of, *_) in TABLES.items() if key in result]
    details = [f"{label}: {x}." for row in cells for label, x in row.items() if x != ""]
    words = f"{name}: {result['result']}.", *details, result.get("why", "")
    return printable(" ".join(words).rstrip())


def report(machine: dict, results: dict[str, dict]) -> None:
    """It exits with an error if a case failed, or if none passed."""
    if machine["Platform"] == "cpu":
        print("This is a rehearsal on the CPU. None of its figures is that of a GPU.\n")
    print_table("The machine", ["What", "Which"], machine.items())
    for key, (cells_of, title, note) in TABLES.items():
        found = {name: x for name, x in results.items() if key in x}
        if rows := [{"Case": k, **cells_of(x), "Result": x["result"]} for k, x in found.items()]:
            print_table(title, list(rows[0]), [row.values() for row in rows], note)
    passed, skipped, failed = (
        [name for name, x in results.items() if x["result"] == verdict]
        for verdict in ("ok", "skipped", "FAILED")
    )
    if skipped:
        print_table("Skipped", ["Case", "Why"], [(name, results[name]["why"]) for name in skipped])
    if errors := [f"{name}: {results[name]['why']}" for name in failed if "why" in results[name]]:
        print("### Errors\n\n```", *map(printable, errors), "```\n", sep="\n")
    print(f"Of {len(results)} cases, {len(passed)} passed and {len(skipped)} were skipped.")
    if failed:
        print(f"FAILED: {'; '.join(failed)}. Please paste all this into a bug report.")
    if failed or not passed:
        raise SystemExit(1)


def chosen(tasks: dict[str, _schedule.Task], patterns: list[str]) -> dict[str, _schedule.Task]:
    """A pattern is a name, its first parts, or either with wildcards."""

    def matches(name: str, pattern: str) -> bool:
        return fnmatch.fnmatchcase(f"{name}/", f"{pattern}/*")

    for pattern in patterns:
        if not any(matches(name, pattern) for name in tasks):
            raise SystemExit(f"No case is called {pattern}. The cases are: {', '.join(tasks)}.")
    return {name: x for name, x in tasks.items() if any(matches(name, p) for p in patterns)}


def measure(tasks: dict[str, _schedule.Task], args: argparse.Namespace) -> tuple[dict, dict]:
    """The machine, and the results in the order of the `tasks`."""
    began, seconds = time.monotonic(), 60 * args.minutes
    limits = args.jobs, began + seconds - min(RESERVE, seconds / 4), LONGEST_TURN * seconds
    first = {"machine": functools.partial(describe, args.platform, args.scenario)}
    [(_, machine)] = _schedule.run(first, *limits)
    if "why" in machine:
        raise SystemExit(
            f"JAX could not start on a {args.platform}; docs/jax.md has the set-up.\n"
            + machine["why"]
        )
    path, results = path_for(args.results, machine["Platform"]), {}
    # Only those of the same code on the same machine may stand beside the new results.
    saved = earlier if (earlier := load(path)).get("machine") == machine else {"machine": machine}
    print(f"Running {len(tasks)} cases on {machine['Device']}, and saving to {path.name}.")
    for name, result in _schedule.run(tasks, *limits):
        results[name] = result
        if result["result"] != "skipped" or name not in saved:
            save(path, saved := saved | {name: result})
        print(f"[{time.monotonic() - began:3.0f} s] {line(name, result)}", flush=True)
    print()
    return machine, {name: results[name] for name in tasks}


def command() -> argparse.ArgumentParser:
    parser = command_line(__doc__)
    add = parser.add_argument
    add("--cases", nargs="+", default=["*"], help="names, or their first parts, such as speed")
    add("--list", action="store_true", help="only print the names of the cases")
    add("--minutes", type=float, default=8, help="the deadline (default: %(default)s)")
    add("--jobs", type=positive, default=min(usable_cores(), MOST_JOBS), help="cases at once")
    add("--platform", default="gpu", help="cpu rehearses the check with XLA's programs for a CPU")
    add("--estimators", nargs="+", default=_cases.FAMILY, help="for fit_many")
    add("--scenario", type=int, choices=SCENARIOS, default=4)
    add("--count", type=positive, default=64, help="data sets to compare")
    add("--chunked", type=positive, default=512, help="data sets for the allocator")
    add("--batches", type=positive, nargs="+", default=[1, 256, 4096])
    return parser


def main() -> None:
    args = command().parse_args()
    tasks = chosen(_cases.cases(args), args.cases)
    if args.list:
        print(*tasks, sep="\n")
    elif args.report:
        results = load(path_for(args.results, args.platform), required=True)
        report(results.pop("machine"), results)
    else:
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # so that the cases are ended too
        with tempfile.TemporaryDirectory() as cache:
            os.environ.setdefault("JAXMM_CACHE", cache)
            os.environ |= {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "JAXMM_QUIET": "1"}
            report(*measure(tasks, args))


if __name__ == "__main__":
    main()
