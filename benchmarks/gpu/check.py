"""On a machine with a GPU: check each way of calling jaxmm against the CPU, and time both.

It prints one report in Markdown, which holds nothing of your data and can go into a bug report.
"""

import argparse
import functools
import importlib.metadata
import importlib.util
import os
import platform
import sys
import time
import traceback
import warnings
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

import jaxmm

from ..common import timing
from ..common.reporting import duration, positive, print_table, rounded
from ..common.scenarios import SCENARIOS
from ..speed.many import mebibytes, stacks
from . import _allocator, _cases

# Rounding can tip a near tie between two values of λ, so a few fits may differ by more.
MOST_SHARE = 0.1
PACKAGES = "jax", "numpy", "scipy", "nvidia-cublas", "nvidia-cusolver"
SETTINGS = "XLA_FLAGS", "XLA_PYTHON_CLIENT_", "JAX_PLATFORMS", "JAX_ENABLE_", "JAX_DEFAULT_"


class Findings:
    """What went wrong. A check that raises is one of them, and costs no other its turn."""

    def __init__(self) -> None:
        self.failed: list[str] = []
        self.errors: list[str] = []

    def row(self, name: str, make: Callable[[], list], width: int) -> list:
        """The name and `width` cells, of which the last is the result."""
        if sys.stderr.isatty():
            print(f"Checking {name}", file=sys.stderr)
        try:
            cells = make()
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)[-4:]
            places = [f"  {Path(x.filename).name}:{x.lineno} in {x.name}" for x in frames]
            text = "\n".join([f"{name}: {type(error).__name__}: {str(error)[:2000]}", *places])
            self.errors.append(text.encode("ascii", "backslashreplace").decode())
            cells = [""] * (width - 1) + ["FAILED"]
        if cells[-1] == "FAILED":
            self.failed.append(name)
        return [name, *cells]

    def conclude(self) -> None:
        if self.errors:
            print("### Errors\n\n```", *self.errors, "```\n", sep="\n")
        if self.failed:
            print(f"FAILED: {'; '.join(self.failed)}. Please paste all this into a bug report.")
            raise SystemExit(1)
        print("All checks passed.")


def describe(device) -> None:
    found = {(x.name, x.version) for x in importlib.metadata.distributions()}
    rows = {
        "Device": f"{device.device_kind}, one of {jax.device_count(device.platform)}",
        "Runtime": " ".join(device.client.platform_version.split()),
        "System": f"{platform.platform()}, Python {platform.python_version()}",
        "jaxmm": jaxmm.__version__,
        "Packages": ", ".join(
            f"{name} {version}"
            for name, version in sorted(found)
            if name.startswith(PACKAGES) and name != "jaxmm"
        ),
    }
    rows |= {name: x for name, x in sorted(os.environ.items()) if name.startswith(SETTINGS)}
    print_table("The machine", ["What", "Which"], rows.items())


def compare(case: _cases.Case) -> list:
    start = time.perf_counter()
    found, expected, *controls = case.run()
    gaps, *by_rounding = (
        np.median(np.abs(x.values - expected.values), axis=1) / expected.unit
        for x in (found, *controls)
    )
    far, alike = np.sum(gaps >= case.close), found.status == expected.status
    tipped = sum(np.sum(x >= case.close) for x in by_rounding)
    allowed = MOST_SHARE * len(gaps) + 2 * tipped  # twice, since both counts are a matter of chance
    agrees = far <= allowed and np.mean(~alike) <= MOST_SHARE and np.isfinite(gaps).all()
    return [
        f"{alike.sum()} of {len(alike)}",
        f"{far} over {case.close}" + f" ({tipped})" * bool(controls),
        *(f"{x:.1e}" for x in (np.median(gaps), gaps.max())),
        duration(time.perf_counter() - start),
        "ok" if agrees else "FAILED",
    ]


def check_cases(cases: dict[str, _cases.Case], findings: Findings) -> None:
    header = ["Call", "Same status", "Gaps", "Median gap", "Largest gap", "Time", "Result"]
    print_table(
        "The device against NumPy on the CPU",
        header,
        [findings.row(k, functools.partial(compare, x), len(header) - 1) for k, x in cases.items()],
        "A fit's gap is the median difference between the fitted values, in units of its scale. A"
        " gradient is compared with finite differences. In brackets is the number of such gaps"
        " that a change in the last digit of X causes on the CPU. The times include compiling.",
    )


def allocator_rows(args: argparse.Namespace, findings: Findings) -> list[list]:
    def cells(preallocate: bool) -> list:
        case = args.platform, args.scenario, args.chunked, preallocate
        found = timing.in_new_process(_allocator.measure, *case)
        before, after = found["before"], found["after"]
        reported = [before.get("peak_bytes_in_use")]
        reported += map(after.get, ("peak_bytes_in_use", "pool_bytes", "bytes_limit"))
        sizes = ["" if x is None else mebibytes(x) for x in (found["workspace"], *reported)]
        return [found["size"], *sizes, _allocator.verdict(before, after)]

    ways = {"with preallocation": True, "without preallocation": False}
    return [findings.row(name, functools.partial(cells, x), 7) for name, x in ways.items()]


def time_batches(device, args: argparse.Namespace, findings: Findings) -> None:
    def cells(device, size: int) -> list:
        call = functools.partial(
            jaxmm.fit_many, jaxmm.mm_lasso, *stacks(args.scenario, size), progress=False
        )
        with _cases.running_on(device, "always"):
            first, warm = timing.seconds(call), timing.median_seconds(call)
        return [*map(duration, (first, warm, warm / size)), rounded(size / warm)]

    runs = [(device, size) for size in args.batches] + [(jax.devices("cpu")[0], args.count)]
    print_table(
        f"`fit_many` with `mm_lasso`, Scenario {args.scenario}",
        ["Data sets", "First call", "Warm", "A fit", "Fits a second"],
        [
            findings.row(f"{size:,} on {x.device_kind}", functools.partial(cells, x, size), 4)
            for x, size in dict.fromkeys(runs)
        ],
        "Transfers and the host's work are included.",
    )


def has_platform(name: str) -> bool:
    try:
        return bool(jax.devices(name))
    except RuntimeError:
        return False


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--platform", default="gpu", help="cpu checks XLA's programs for a CPU")
    parser.add_argument("--estimators", nargs="+", default=_cases.FAMILY, help="for fit_many")
    parser.add_argument("--scenario", type=int, choices=SCENARIOS, default=4)
    parser.add_argument("--count", type=positive, default=64, help="data sets to compare")
    parser.add_argument("--chunked", type=positive, default=512, help="data sets for the allocator")
    parser.add_argument("--batches", type=positive, nargs="+", default=[1, 256, 4096])
    args = parser.parse_args()
    if importlib.util.find_spec("chemotools") is None:
        raise SystemExit("The real spectra come with chemotools: pip install chemotools pandas")
    if not timing.in_new_process(has_platform, args.platform):
        raise SystemExit(f"JAX finds no {args.platform}; docs/jax.md has the set-up.")
    warnings.simplefilter("ignore", jaxmm.FitWarning)  # the statuses are compared
    findings = Findings()
    memory = allocator_rows(args, findings)  # before this process takes the card for itself
    device = jax.devices(args.platform)[0]
    describe(device)
    check_cases(_cases.cases(device, *stacks(args.scenario, args.count), args.estimators), findings)
    print_table(
        f"Memory of `fit_many`, on a budget of {mebibytes(_allocator.BUDGET)}",
        ["Allocator", "Chunk", "Planned", "Peak before", "Peak after", "Pool", "Limit", "Result"],
        memory,
    )
    time_batches(device, args, findings)
    findings.conclude()


if __name__ == "__main__":
    main()
