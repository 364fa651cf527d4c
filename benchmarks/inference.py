"""Coverage of the 95% intervals, and how often exactly the true columns are chosen, as n grows.

The data follow Scenario 1 with more rows. Every n is a mask on the largest, so that each estimator
compiles once.
"""

import numpy as np
from tqdm import trange

import jaxmm

from .reporting import command_line, load, positive, print_table, save
from .scenarios import ERRORS, FIRST_SEED, SCENARIOS, draw, score

ESTIMATORS = {"mm_regression": {}, "adaptive_mm_lasso": {}, "mm_bridge": {"q": 0.5}}
MEASURES = ("coverage", "width", "exact", "fnr", "fpr", "flagged")


def replicate(name: str, sizes: list[int], errors: str, seed: int) -> list[list[float]]:
    """`MEASURES` for each size, on one data set."""
    data = draw(SCENARIOS[1]._replace(n=max(sizes)), seed, errors)
    X, y, true = np.float32(data.X), np.float32(data.y), data.beta != 0
    rows = []
    for n in sizes:
        fit = getattr(jaxmm, name)(X, y, mask=np.arange(len(y)) < n, **ESTIMATORS[name])
        low, high = np.asarray(fit.confidence_intervals(level=0.95))[true].T
        covered = (low <= data.beta[true]) & (data.beta[true] <= high)
        _, fnr, fpr = score(data, fit.intercept, fit.coef)
        flagged = int(fit.status) != 0
        rows.append([covered.mean(), np.mean(high - low), fnr == fpr == 0, fnr, fpr, flagged])
    return rows


def measure(name: str, sizes: list[int], errors: str, replications: int) -> list[dict]:
    seeds = trange(FIRST_SEED, FIRST_SEED + replications, desc=name, mininterval=2)
    values = np.array([replicate(name, sizes, errors, seed) for seed in seeds], float)
    summary = np.stack([values.mean(0), values.std(0, ddof=1) / np.sqrt(replications)], axis=-1)
    return [
        {"n": n, "replications": replications} | dict(zip(MEASURES, pairs, strict=True))
        for n, pairs in zip(sizes, summary.round(5).tolist(), strict=True)
    ]


def report(results: dict) -> None:
    rows = []
    for key, by_size in results.items():
        name, errors = key.split()
        call = f"`{name}({', '.join(f'{k}={v}' for k, v in ESTIMATORS[name].items())})`"
        for result in by_size:
            cells = {field: "{:.3f} ± {:.3f}".format(*result[field]) for field in MEASURES}
            cells["flagged"] = f"{result['flagged'][0]:.1%}"
            if name == "mm_regression":  # it does not select
                cells |= dict.fromkeys(["exact", "fnr", "fpr"], "")
            rows.append([call, errors, result["n"], result["replications"], *cells.values()])
    header = ["Estimator", "Errors", "n", "Replications", "Coverage", "Width"]
    print_table(
        "Intervals and selection as n grows",
        [*header, "Exactly the true columns", "FNR", "FPR", "Status not success"],
        rows,
        "Coverage and width are those of the 95% intervals of the three non-zero coefficients. "
        "One that is not selected counts as not covered.",
    )


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--estimators", nargs="+", choices=ESTIMATORS, default=ESTIMATORS)
    parser.add_argument("--sizes", nargs="+", type=positive, default=[50, 200, 800])
    parser.add_argument("--errors", choices=ERRORS, default="normal")
    parser.add_argument("--replications", type=positive, default=200)
    args = parser.parse_args()
    path = args.results / "inference.json"
    results = load(path, required=args.report)
    for name in () if args.report else args.estimators:
        results[f"{name} {args.errors}"] = measure(name, args.sizes, args.errors, args.replications)
        save(path, results)
    report(results)


if __name__ == "__main__":
    main()
