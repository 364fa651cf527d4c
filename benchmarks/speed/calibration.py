"""One call of `calibrate` beside scikit-learn's search over PLS and seven pretreatments.

The first call is timed in a new process with an empty cache, and leaves out the imports.
"""

import os
import statistics
import tempfile
import warnings

from sklearn.cross_decomposition import PLSRegression
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import jaxmm

from ..accuracy.calibration import read_sets
from ..common import timing
from ..common.datasets import FOLDS, SPECTRA, add_data_argument
from ..common.pretreatments import usual_seven
from ..common.reporting import command_line, duration, load, print_table, save

MOST_COMPONENTS = 20


def time_search(X, y) -> float:
    grid = {
        "functiontransformer__func": usual_seven(X.shape[1]),
        "plsregression__n_components": range(1, MOST_COMPONENTS + 1),
    }
    pipeline = make_pipeline(FunctionTransformer(), PLSRegression(scale=False))
    folds = KFold(FOLDS, shuffle=True, random_state=0)
    search = GridSearchCV(pipeline, grid, cv=folds, scoring="neg_mean_squared_error")
    return timing.seconds(lambda: search.fit(X, y))


def time_ours(X, y) -> dict:
    warnings.simplefilter("ignore", jaxmm.FitWarning)
    with tempfile.TemporaryDirectory() as os.environ["JAXMM_CACHE"]:
        first = timing.seconds(lambda: jaxmm.calibrate(X, y))
        return {"first": first, "warm": timing.median_seconds(lambda: jaxmm.calibrate(X, y))}


def report(results: dict) -> None:
    ratios = {name: [x[k] / x["search"] for k in ("first", "warm")] for name, x in results.items()}
    rows = [
        [f"`{name}`", "{:,}×{:,}".format(*x["shape"])]
        + [duration(x[kind]) for kind in ("search", "first", "warm")]
        + [f"{ratio:.2f}" for ratio in ratios[name]]
        for name, x in results.items()
    ]
    rows += [
        [label, *[""] * 4, *(f"{f(column):.2f}" for column in zip(*ratios.values(), strict=True))]
        for label, f in (("Median", statistics.median), ("Largest", max))
    ]
    header = ["Set", "Size", "GridSearchCV", "First call", "Warm", "First over it", "Warm over it"]
    print_table("`calibrate`", header, rows, ", ".join({x["on"] for x in results.values()}))


def main() -> None:
    add_data_argument(parser := command_line(__doc__))
    args = parser.parse_args()
    path = args.results / "calibration_speed.json"
    if not args.report:
        results = {}
        for name, (X, y, _) in read_sets(args.data).items():
            if name not in SPECTRA:
                found = {"shape": X.shape, "on": timing.jax_platform(), "search": time_search(X, y)}
                results[name] = found | timing.in_new_process(time_ours, X, y)
        save(path, results)
    report(load(path, required=True))


if __name__ == "__main__":
    main()
