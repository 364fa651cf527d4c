"""`mm_lasso` and its adaptive form beside PLS, on every response of every real set.

The sets are those in the folders `real` and `more` of --data, the thirteen compounds of the glass
vessels, and gasoline. A set from several instruments counts once, with its first. The protocol is
that of `real_sets`, which looks more closely at the first responses.
"""

import functools
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import jaxmm

from ..common.datasets import add_data_argument, read_spectra
from ..common.reporting import command_line, load, print_table, rounded, save
from .real_sets import find_files, outer_rmse, pls, shuffled_numbers

ESTIMATORS = "mm_lasso", "adaptive_mm_lasso"
POOR = 1.5


def responses(folder: Path) -> Iterator[tuple[str, np.ndarray, np.ndarray, np.ndarray]]:
    """A name, X, y and the groups, for each response. y is NaN where it was not measured."""
    for path in find_files(folder) + sorted((folder / "more").glob("*.npz")):
        arrays = np.load(path)
        X = arrays[next(key for key in arrays if key.startswith("X"))]
        Y = arrays["Y" if "Y" in arrays else "y"].reshape(len(X), -1)
        for name, y in zip(arrays.get("responses", ["y"]), Y.T, strict=True):
            yield f"{path.stem}, {name}", X, y, arrays.get("groups", np.arange(len(X)))
    X, _ = read_spectra("glass", folder)
    compounds = np.genfromtxt(folder / "glass.csv", delimiter=",", names=True, usecols=range(13))
    for name in compounds.dtype.names:
        yield f"glass, {name}", X, compounds[name], np.arange(len(X))
    X, y = read_spectra("gasoline", folder)
    yield "gasoline, octane", X, y, np.arange(len(X))


def predictions(estimator: str, X, y, train, inner) -> np.ndarray:
    return getattr(jaxmm, estimator)(X, y, mask=train, folds=inner).predict(X)


def measure(X: np.ndarray, y: np.ndarray, groups: np.ndarray) -> dict[str, float]:
    known = np.isfinite(y)
    data = X[known], y[known], shuffled_numbers(groups[known])
    methods = {"pls": pls} | {name: functools.partial(predictions, name) for name in ESTIMATORS}
    return {name: float(f"{outer_rmse(method, *data):.4g}") for name, method in methods.items()}


def report(results: dict) -> None:
    ratios = np.array([[x[name] / x["pls"] for name in ESTIMATORS] for x in results.values()])
    rows = [
        [name, rounded(x["pls"]), *(f"{ratio:.2f}" for ratio in row)]
        for (name, x), row in zip(results.items(), ratios, strict=True)
    ]
    rows.append([f"Median of {len(ratios)}", "", *(f"{x:.2f}" for x in np.median(ratios, axis=0))])
    rows.append([f"Over {POOR}", "", *np.sum(ratios > POOR, axis=0)])
    print_table("Outer RMSE over that of PLS", ["Response", "PLS's RMSE", *ESTIMATORS], rows)


def main() -> None:
    parser = command_line(__doc__)
    add_data_argument(parser)
    args = parser.parse_args()
    path = args.results / "responses.json"
    if not args.report:
        warnings.simplefilter("ignore", jaxmm.FitWarning)
        save(path, {name: measure(*data) for name, *data in responses(args.data)})
    report(load(path, required=True))


if __name__ == "__main__":
    main()
