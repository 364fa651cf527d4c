"""The warm cost of each cross-validated estimator, relative to `mm_lasso`, on Scenario 4."""

import statistics
import sys
import time

import jax
import numpy as np

import jaxmm

from . import timing
from .reporting import command_line, duration, load, positive, print_table, rounded, save, verdict
from .scenarios import FIRST_SEED, sample, score

ESTIMATORS = {
    "mm_lasso": {},
    "adaptive_mm_lasso": {},
    "mm_ridge": {},
    "mm_elastic_net": {"l1_ratio": 0.5},
    "mm_bridge": {"q": 0.5},
    "adaptive_mm_bridge": {"q": 0.5},
    "s_lasso": {},
    "s_ridge": {},
    "s_elastic_net": {"l1_ratio": 0.5},
    "s_bridge": {"q": 0.5},
    "sparse_lts": {},
}
MOST_COST = 3


def measure(name: str, replications: int) -> dict:
    samples = [sample(4, FIRST_SEED + i) for i in range(replications)]
    times, fits = [], []
    for data in [samples[0], *samples]:
        X, y = np.float32(data.X), np.float32(data.y)
        start = time.perf_counter()
        fits.append(jax.block_until_ready(getattr(jaxmm, name)(X, y, **ESTIMATORS[name])))
        times.append(time.perf_counter() - start)
    scores = [score(s, fit.intercept, fit.coef) for s, fit in zip(samples, fits[1:], strict=True)]
    return {
        "first": times[0],
        "warm": statistics.median(times[1:]),
        "error": statistics.mean(s.error for s in scores),
        "flagged": sum(int(fit.status) != 0 for fit in fits[1:]),
        "replications": replications,
        "platform": timing.jax_platform(),
    }


def report(results: dict) -> None:
    rows = []
    for name, keywords in ESTIMATORS.items():
        if result := results.get(name):
            call = f"`{name}({', '.join(f'{k}={v}' for k, v in keywords.items())})`"
            cost = result["warm"] / results["mm_lasso"]["warm"]
            row = [call, duration(result["first"]), duration(result["warm"])]
            row += [f"{rounded(cost)}× ({verdict(cost <= MOST_COST)})", rounded(result["error"])]
            rows.append([*row, f"{result['flagged']} of {result['replications']}"])
    header = ["Estimator", "First call", "Warm (median)", f"Over `mm_lasso` (goal {MOST_COST}×)"]
    header += ["Mean test RMSE", "Status not success"]
    print_table("The family on Scenario 4", header, rows, f"{results['mm_lasso']['platform']}.")


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--estimators", nargs="+", choices=ESTIMATORS, default=ESTIMATORS)
    parser.add_argument("--replications", type=positive, default=5, help="data sets")
    parser.add_argument("--cores", type=positive, default=1)
    args = parser.parse_args()
    timing.pin(args.cores)
    path = args.results / "family.json"
    results = load(path, required=args.report)
    for name in () if args.report else dict.fromkeys(["mm_lasso", *args.estimators]):
        print(name, file=sys.stderr)
        results[name] = measure(name, args.replications)
        save(path, results)
    report(results)


if __name__ == "__main__":
    main()
