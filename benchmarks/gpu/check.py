"""On a machine with a GPU: check its fits against the CPU's, and time both."""

import argparse
import functools
import warnings

import jax
import numpy as np

import jaxmm

from ..common import timing
from ..common.reporting import duration, positive, print_table, rounded
from ..common.scenarios import SCENARIOS
from ..speed.many import stacks

ESTIMATORS = ["mm_lasso", "adaptive_mm_lasso", "s_ridge", "sparse_lts"]
# Rounding can tip a near tie between two values of λ, so a few fits may differ by more.
CLOSE, LEAST_SHARE = 0.01, 0.9


def fit_on(device, name: str, X: np.ndarray, y: np.ndarray) -> jaxmm.Fit:
    return jaxmm.fit_many(getattr(jaxmm, name), X, y, devices=[device], progress=False)


def compare(device, names: list[str], X: np.ndarray, y: np.ndarray) -> bool:
    rows, passed = [], True
    for name in names:
        found, expected = (fit_on(d, name, X, y) for d in (device, jax.devices("cpu")[0]))
        change = found.predict(X) - expected.predict(X)
        gaps = np.median(np.abs(change), axis=1) / expected.scale
        close, alike = gaps < CLOSE, found.status == expected.status
        agrees = close.mean() >= LEAST_SHARE and alike.mean() >= LEAST_SHARE
        passed &= agrees and bool(np.isfinite(gaps).all())
        counts = [f"{x.sum()} of {len(x)}" for x in (alike, close)]
        rows.append([f"`{name}`", *counts, f"{np.median(gaps):.1e}", f"{gaps.max():.1e}"])
    print_table(
        f"{device.device_kind} against the CPU",
        ["Estimator", "Same status", f"Gap below {CLOSE}", "Median gap", "Largest gap"],
        rows,
        "A fit's gap is the median difference between the fitted values, in units of its scale.",
    )
    return passed


def time_batches(device, name: str, scenario: int, sizes: list[int], on_cpu: int) -> None:
    def row(device, size: int) -> list[str]:
        call = functools.partial(fit_on, device, name, *stacks(scenario, size))
        first, warm = timing.seconds(call), timing.median_seconds(call)
        times = map(duration, (first, warm, warm / size))
        return [device.device_kind, f"{size:,}", *times, rounded(size / warm)]

    print_table(
        f"`fit_many` with `{name}`, Scenario {scenario}",
        ["Device", "Data sets", "First call", "Warm", "A fit", "Fits a second"],
        [row(device, size) for size in sizes] + [row(jax.devices("cpu")[0], on_cpu)],
        f"Measured with jax {jax.__version__}. Transfers and the host's work are included.",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--platform", default="gpu", help="cpu tries this script out")
    parser.add_argument("--estimators", nargs="+", default=ESTIMATORS)
    parser.add_argument("--scenario", type=int, choices=SCENARIOS, default=4)
    parser.add_argument("--count", type=positive, default=64, help="data sets to compare")
    parser.add_argument("--batches", type=positive, nargs="+", default=[1, 256, 4096])
    args = parser.parse_args()
    try:
        device = jax.devices(args.platform)[0]
    except RuntimeError:
        raise SystemExit(f"JAX finds no {args.platform}; docs/gpu.md has the set-up.") from None
    timing.always_compile()
    warnings.simplefilter("ignore", jaxmm.FitWarning)  # the statuses are compared
    passed = compare(device, args.estimators, *stacks(args.scenario, args.count))
    time_batches(device, args.estimators[0], args.scenario, args.batches, args.count)
    if not passed:
        raise SystemExit("The fits DIFFER from the CPU's. Please report the tables above.")
    print("The fits agree with the CPU's.")


if __name__ == "__main__":
    main()
