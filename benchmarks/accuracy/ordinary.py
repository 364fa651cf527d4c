"""`mm_lasso` on everyday data: skewed columns, repeated rows, ratings and drift.

The measure is the test RMSE over that of a cross-validated Lasso on standardised columns, which is
given only the good rows and keeps the repeats of a sample in one fold.
"""

import warnings
from collections import Counter

import numpy as np
from sklearn.linear_model import LassoCV
from sklearn.model_selection import GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jaxmm

from ..common.ordinary import CASES, Case
from ..common.reporting import command_line, load, positive, print_table, save
from ..common.scenarios import FIRST_SEED


def measure(case: Case) -> dict:
    good = case.samples >= 0
    folds = list(GroupKFold().split(case.X[good], groups=case.samples[good]))
    control = make_pipeline(StandardScaler(), LassoCV(alphas=30, cv=folds))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        control.fit(case.X[good], case.y[good])
        fit = jaxmm.mm_lasso(case.X, case.y)
        ours, best = (np.linalg.norm(case.y_test - x.predict(case.X_test)) for x in (fit, control))
        low, high = fit.prediction_intervals(case.X_test).T
    figures = {
        "ratio": ours / best,
        "flagged": np.mean(np.asarray(fit.outliers)[good]),
        "covered": np.mean((low <= case.y_test) & (case.y_test <= high)),
    }
    remarks = [doubt.name for doubt in jaxmm.Doubt(int(fit.doubts))]
    remarks += [jaxmm.Status(int(fit.status)).name] * bool(fit.status)
    return {name: float(f"{x:.3g}") for name, x in figures.items()} | {"remarks": remarks}


def report(results: dict) -> None:
    rows = []
    for name, fits in results.items():
        ratios, flagged, covered = ([x[k] for x in fits] for k in ("ratio", "flagged", "covered"))
        remarks = Counter(remark for fit in fits for remark in fit["remarks"])
        rows.append(
            [f"`{name}`", len(fits), f"{np.median(ratios):.2f}", f"{max(ratios):.3g}"]
            + [f"{np.mean(shares):.0%}" for shares in (flagged, covered)]
            + [", ".join(f"{count} {remark}" for remark, count in remarks.items())]
        )
    header = ["Case", "Seeds", "Median", "Worst", "Good rows flagged", "95% intervals cover"]
    print_table("Test error over a Lasso's", [*header, "Doubts and statuses"], rows)


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--seeds", type=positive, default=20)
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    args = parser.parse_args()
    path = args.results / "ordinary.json"
    if not args.report:
        seeds = range(args.first_seed, args.first_seed + args.seeds)
        results = {
            name: [measure(make(np.random.default_rng(seed))) for seed in seeds]
            for name, make in CASES.items()
        }
        save(path, results)
    report(load(path, required=True))


if __name__ == "__main__":
    main()
