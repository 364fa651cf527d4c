"""`mm_lasso` beside PLS on real spectra and gene data, by outer five-fold cross-validation.

Every .npz file in the folder `real` of --data is a set: `X`, the responses `Y`, of which the first
is fitted, and `groups` if there are replicates. Both methods tune on the same inner folds.
"""

import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import jaxmm

from ..common.datasets import FOLDS, add_data_argument
from ..common.reporting import command_line, load, print_table, rounded, save, save_figure

MOST_COMPONENTS, LEVEL = 25, 0.9
# (X, y, training rows, inner folds) -> a prediction for every row
Method = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def find_files(folder: Path) -> list[Path]:
    files = sorted((folder / "real").glob("*.npz"))
    if not files:
        raise SystemExit(f"{folder / 'real'} holds no .npz file: pass its parent as --data.")
    return files


def read(path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """X, the first response, and the rows' `shuffled_numbers`."""
    arrays = np.load(path)
    known = np.isfinite(arrays["Y"][:, 0])
    groups = arrays.get("groups", np.arange(len(known)))[known]
    return arrays["X"][known], arrays["Y"][known, 0], shuffled_numbers(groups)


def shuffled_numbers(groups: np.ndarray) -> np.ndarray:
    """For each row a number that its group shares, and which gives its outer and inner fold."""
    labels, index = np.unique(groups, return_inverse=True)
    return np.random.default_rng(0).permutation(len(labels))[index]


def pls_predictions(X: np.ndarray, y: np.ndarray, train: np.ndarray, size: int) -> np.ndarray:
    """(n, size): those of PLS with 1 to `size` components, fitted to the rows of `train`."""
    X, r = X - X[train].mean(axis=0), np.where(train, y - y[train].mean(), 0)
    scores = np.zeros((len(X), size))
    for k in range(size):
        score = X @ (r @ X)
        for _ in range(2):  # the second round removes what rounding left of the earlier scores
            score -= scores @ ((score * train) @ scores)
        score /= np.linalg.norm(score[train]) + 1e-300
        scores[:, k], r = score, r - train * score * (score @ r)
    return y[train].mean() + np.cumsum(scores * ((y - y[train].mean()) * train @ scores), axis=1)


def pls(X: np.ndarray, y: np.ndarray, train: np.ndarray, inner: np.ndarray) -> np.ndarray:
    return tuned_pls(X, y, train, inner)[1]


def tuned_pls(X, y, train, inner) -> tuple[float, np.ndarray]:
    """The least sum of squares in the inner folds, and the predictions of the PLS that has it."""
    size = min(MOST_COMPONENTS, int(0.6 * train.sum()))
    errors = sum(
        np.square(pls_predictions(X, y, train & ~held, size) - y[:, None])[held].sum(axis=0)
        for held in (train & (inner == fold) for fold in range(FOLDS))
    )
    return np.nanmin(errors), pls_predictions(X, y, train, size)[:, np.nanargmin(errors)]


def spoilt(y: np.ndarray, train: np.ndarray, seed: int) -> np.ndarray:
    """A tenth of the training responses move by two to five standard deviations, up or down."""
    rng, moves = np.random.default_rng(seed), np.zeros(len(y))
    rows = rng.choice(np.flatnonzero(train), train.sum() // 10, replace=False)
    moves[rows] = rng.choice([-1, 1], len(rows)) * rng.uniform(2, 5, len(rows))
    return y + moves * y.std()


def outer_rmse(method: Method, X, y, numbers, *, spoil: bool = False) -> float:
    predictions = np.zeros(len(y))
    for fold in range(FOLDS):
        train = numbers % FOLDS != fold
        given = spoilt(y, train, fold) if spoil else y
        predictions[~train] = method(X, given, train, numbers // FOLDS % FOLDS)[~train]
    return float(np.sqrt(np.mean((predictions - y) ** 2)))


def count_new_rows(model, X, y, train) -> dict[str, int]:
    """How many rows beyond `train` lie in their interval, and how many are `outside`."""
    low, high = model.prediction_intervals(X, LEVEL).T
    return {
        "covered": int(np.sum(~train & (low <= y) & (y <= high))),
        "outside": int(np.sum(~train & model.outside(X))),
    }


def ours(X, y, numbers, *, spoil: bool = False, **keywords) -> dict:
    doubts, new_rows = Counter(), Counter()

    def method(X, y, train, inner):
        fit = jaxmm.mm_lasso(X, y, mask=train, folds=inner, **keywords)
        doubts.update([doubt.name for doubt in jaxmm.Doubt(int(fit.doubts))])
        doubts["any"] += bool(fit.doubts or fit.status)
        new_rows.update(count_new_rows(fit, X, y, train))
        return fit.predict(X)

    rmse = outer_rmse(method, X, y, numbers, spoil=spoil)
    return {"rmse": rmse, "doubts": doubts} | {key: x / len(y) for key, x in new_rows.items()}


def measure(X: np.ndarray, y: np.ndarray, numbers: np.ndarray) -> dict:
    data = X, y, numbers
    result = {"shape": X.shape, "as it is": ours(*data), "spoilt": ours(*data, spoil=True)}
    if result["as it is"]["doubts"]["RIVAL_FIT"]:
        result["most rows"] = ours(*data, options=jaxmm.Options(prefer="most_rows"))
    return result | {
        "pls": outer_rmse(pls, *data),
        "pls, spoilt": outer_rmse(pls, *data, spoil=True),
    }


def report(results: dict) -> None:
    def cell(result: dict, name: str) -> str:
        if name not in result:
            return ""
        doubted = result[name]["doubts"]["any"]
        return f"{result[name]['rmse'] / result['pls']:.2f}" + f" ({doubted})" * bool(doubted)

    rows = [
        [f"`{name}`", "{:,}×{:,}".format(*result["shape"]), rounded(result["pls"])]
        + [cell(result, kind) for kind in ("as it is", "most rows", "spoilt")]
        + [f"{result['pls, spoilt'] / result['pls']:.2f}"]
        + [f"{result['as it is'][share]:.0%}" for share in ("covered", "outside")]
        for name, result in results.items()
    ]
    ratios = [
        [
            x["as it is"]["rmse"] / x["pls"],
            x["spoilt"]["rmse"] / x["pls"],
            x["pls, spoilt"] / x["pls"],
        ]
        for x in results.values()
    ]
    plain, *others = (f"{x:.2f}" for x in np.median(ratios, axis=0))
    shares = [[x["as it is"][key] for key in ("covered", "outside")] for x in results.values()]
    header = [
        "Set",
        "Size",
        "PLS's RMSE",
        "`mm_lasso`",
        "with `most_rows`",
        "spoilt",
        "PLS, spoilt",
    ]
    print_table(
        "Outer RMSE over that of PLS on the data as it is",
        [*header, f"In the {LEVEL:.0%} interval", "`outside`"],
        [
            *rows,
            ["Median", "", "", plain, "", *others, "", ""],
            ["Mean", *[""] * 6, *(f"{x:.1%}" for x in np.mean(shares, axis=0))],
        ],
        "In brackets: how many of the five fits came with a doubt or a status.",
    )


def plot(results: dict, path: Path) -> None:
    figure = Figure(figsize=(9, 4.2), layout="constrained")
    names = sorted(
        results, key=lambda name: results[name]["as it is"]["rmse"] / results[name]["pls"]
    )
    panels = (
        ("The data as it is", "as it is", "pls"),
        ("A tenth of the responses spoilt", "spoilt", "pls, spoilt"),
    )
    for axes, (title, kind, rival) in zip(
        figure.subplots(1, 2, sharex=True, sharey=True), panels, strict=True
    ):
        sets = [results[name] for name in names]
        errors = np.array([[x[kind]["rmse"] / x["pls"], x[rival] / x["pls"]] for x in sets]).T
        axes.hlines(names, *errors, color="0.8", zorder=0)
        axes.plot(errors[0], names, "o", label="mm_lasso")
        axes.plot(errors[1], names, "x", label="PLS")
        axes.set(title=title, xscale="log", xticks=[0.5, 1, 2, 4], ylim=(len(names) - 0.5, -0.5))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")
    axes.legend(loc="upper right")
    figure.supxlabel("prediction error, over that of PLS on the data as it is", fontsize=10)
    save_figure(figure, path)


def main() -> None:
    parser = command_line(__doc__, figures=True)
    add_data_argument(parser)
    parser.add_argument("--sets", nargs="+", help="rerun only these")
    args = parser.parse_args()
    path = args.results / "real_sets.json"
    if not args.report:
        files = find_files(args.data)
        warnings.simplefilter("ignore", jaxmm.FitWarning)  # the doubts are counted
        results = load(path)
        for file in (file for file in files if file.stem in (args.sets or [file.stem])):
            results[file.stem] = measure(*read(file))
            save(path, dict(sorted(results.items())))
    report(load(path, required=True))
    plot(load(path), args.figures / "against_pls.png")


if __name__ == "__main__":
    main()
