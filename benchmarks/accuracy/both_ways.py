"""Is `mm_lasso` as accurate without compiling as with it? Both fit the same data sets."""

import warnings
from collections.abc import Iterator

import numpy as np

import jaxmm

from ..common import faults
from ..common.datasets import FOLDS, add_data_argument
from ..common.reporting import command_line, load, positive, print_table, save
from ..common.scenarios import FIRST_SEED, SCENARIOS, sample
from . import real_sets

WAYS = [jaxmm.Options(compile=way) for way in (False, True)]
FAULTY = faults.Design(n=100, p=200, true_columns=5, noise=0.2)


def compare(X, y, X_test, y_test, **keywords) -> list[float]:
    """The uncompiled test RMSE over the compiled one; how far apart they predict; their doubts."""
    fits = [jaxmm.mm_lasso(X, y, options=way, **keywords) for way in WAYS]
    first, second = (fit.predict(X_test) for fit in fits)
    ratio = np.linalg.norm(first - y_test) / np.linalg.norm(second - y_test)
    apart = np.sqrt(np.mean((first - second) ** 2)) / float(fits[1].scale)
    return [float(ratio), float(apart), *(bool(fit.doubts or fit.status) for fit in fits)]


def scenarios(seeds: range) -> Iterator[list[float]]:
    for scenario in SCENARIOS:
        for seed in seeds:
            for setting in ({}, {"errors": "t3"}, {"outlier": 3.0}):
                yield compare(*sample(scenario, seed, **setting)[:4])


def bad_rows(seeds: range) -> Iterator[list[float]]:
    for kind in faults.KINDS:
        for seed in seeds:
            X, y, _, *test = faults.draw(FAULTY, kind, 0.2, seed)
            yield compare(X, y, *test)


def real(paths: list) -> Iterator[list[float]]:
    for X, y, numbers in map(real_sets.read, paths):
        for fold in range(FOLDS):
            train, inner = numbers % FOLDS != fold, numbers // FOLDS % FOLDS
            for given in (y, real_sets.spoilt(y, train, fold)):
                yield compare(X, given, X[~train], y[~train], mask=train, folds=inner)


def summarise(comparisons: Iterator[list[float]]) -> dict:
    ratios, apart, *doubted = np.array(list(comparisons)).T
    logs = np.log(ratios)
    return {
        "fits": len(logs),
        "ratio": np.exp(logs.mean()),
        "standard error": logs.std(ddof=1) / np.sqrt(len(logs)),
        "extremes": [ratios.min(), ratios.max()],
        "median apart": np.median(apart),
        "over a tenth": np.mean(apart > 0.1),
        "doubted": [int(x.sum()) for x in doubted],
    }


def report(results: dict) -> None:
    rows = [
        [
            name,
            x["fits"],
            f"{x['ratio']:.4f} ± {x['standard error']:.4f}",
            "{:.2f} to {:.2f}".format(*x["extremes"]),
            f"{x['median apart']:.1g}",
            f"{x['over a tenth']:.0%}",
            "{} and {}".format(*x["doubted"]),
        ]
        for name, x in results.items()
    ]
    header = ["Data", "Fits", "Ratio", "Range", "Apart, median", "Apart by over 0.1", "Doubted"]
    note = (
        "The ratio is the geometric mean of the test RMSE without compiling over that with it."
        " The two ways' predictions are apart by so many scales."
    )
    print_table("The two ways of running", header, rows, note)


def main() -> None:
    parser = command_line(__doc__)
    add_data_argument(parser)
    parser.add_argument("--replications", type=positive, default=20)
    args = parser.parse_args()
    path = args.results / "both_ways.json"
    if not args.report:
        warnings.simplefilter("ignore", jaxmm.FitWarning)
        seeds = range(FIRST_SEED, FIRST_SEED + args.replications)
        groups = {"The paper's scenarios": scenarios(seeds), "A fifth of bad rows": bad_rows(seeds)}
        if paths := sorted((args.data / "real").glob("*.npz")):
            groups["Real sets"] = real(paths)
        save(path, {name: summarise(group) for name, group in groups.items()})
    report(load(path, required=True))


if __name__ == "__main__":
    main()
