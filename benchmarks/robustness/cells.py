"""What `clean_cells` gains on spoilt data, what it costs on good data, and how its peers do.

cases  generated data with bad cells: the test RMSE of `mm_lasso` over that of a Lasso which is
       given the true cells.
real   the real sets: the outer five-fold RMSE of `mm_lasso` over that on the set as it is. Training
       and test rows are spoilt alike, and the cleaner learns from the training rows alone.
peers  the error that is left in the spoilt cells, and the seconds, beside DDC of the R package
       cellWise and of robpy, where those are installed.

A rerun adds what is missing; after a change to jaxmm, pass --restart.
"""

import functools
import importlib.util
import shutil
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..common import controls, timing
from ..common.datasets import GENES
from ..common.reporting import command_line, load, print_table, rounded, save
from ..common.scenarios import FIRST_SEED

SEEDS, TEST_ROWS, FOLDS = 20, 1000, 5
SPOILT = "spikes", "missing"
ROBPY_COLUMNS = 100  # it takes every pair of columns in turn, in Python


def rms(x: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(x))))


def spiked_mixtures(rows: int, height: float, rng: np.random.Generator) -> tuple:
    """40 spectra of four bands, of which the second is measured: X as spoilt, all true X, all y."""
    bands = np.exp(-0.5 * ((np.arange(100) - np.linspace(25, 75, 4)[:, None]) / 9) ** 2)
    amounts = rng.uniform(size=(40 + TEST_ROWS, 4))
    X = amounts @ bands + 0.01 * rng.normal(size=(len(amounts), 100))
    dirty = X[:40].copy()
    dirty[np.arange(rows), rng.integers(100, size=rows)] += height
    return dirty, X, amounts[:, 1]


def scattered_cells(rng: np.random.Generator) -> tuple:
    """100 × 200 with no factors, and 2% of the cells moved by ten deviations."""
    lags = np.abs(np.arange(200) - np.arange(200)[:, None])
    X = rng.normal(size=(100 + TEST_ROWS, 200)) @ np.linalg.cholesky(0.5**lags).T
    y = X[:, [0, 1, 3, 6, 10]] @ [1.5, 0.5, 1, 1.5, 1] + 0.5 * rng.normal(size=len(X))
    return X[:100] + 10 * (rng.random((100, 200)) < 0.02), X, y


CASES = {
    "a spike of 500 in 14 of 40 spectra": functools.partial(spiked_mixtures, 14, 500),
    "a spike of 5 in 30 of 40 spectra": functools.partial(spiked_mixtures, 30, 5),
    "2% of the cells of 100×200": scattered_cells,
}


def measure_case(make: Callable) -> dict:
    import jaxmm

    ratios, doubted = {"spoilt": [], "cleaned": []}, {"spoilt": 0, "cleaned": 0}
    for seed in range(SEEDS):
        dirty, X, y = make(np.random.default_rng(FIRST_SEED + seed))
        n = len(dirty)
        oracle = controls.lasso(X[:n], y[:n], grid=30, span=1e-4)
        best = rms(y[n:] - oracle[0] - X[n:] @ oracle[1:])
        for name, given in ("spoilt", dirty), ("cleaned", jaxmm.clean_cells(dirty).values):
            fit = jaxmm.mm_lasso(given, y[:n])
            ratios[name].append(rms(y[n:] - fit.predict(X[n:])) / best)
            doubted[name] += bool(fit.doubts & jaxmm.Doubt.BAD_CELLS)
    return {name: [float(np.median(x)), max(x), doubted[name]] for name, x in ratios.items()}


def read_set(path: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """X, the first response, and shuffled numbers that replicates share."""
    arrays = dict(np.load(path))
    X, y = arrays["X"], arrays["Y"][:, 0]
    known = np.isfinite(y)
    labels, groups = np.unique(arrays.get("groups", np.arange(len(y)))[known], return_inverse=True)
    return X[known], y[known], np.random.default_rng(0).permutation(len(labels))[groups]


def spoil(X: np.ndarray, kind: str) -> np.ndarray:
    """Raise 1% of the cells by 5 to 20 of their column's deviations, or lose 5% of them."""
    rng = np.random.default_rng(FIRST_SEED)
    if kind == "missing":
        return np.where(rng.random(X.shape) < 0.05, np.nan, X)
    return X + (rng.random(X.shape) < 0.01) * rng.uniform(5, 20, X.shape) * X.std(axis=0)


def measure_set(path: Path) -> dict:
    import jaxmm

    X, y, groups = read_set(path)

    doubted = []

    def error(X: np.ndarray, clean: bool) -> float:
        residuals = np.zeros(len(y))
        for fold in range(FOLDS):
            train = groups % FOLDS != fold
            given = jaxmm.clean_cells(X, mask=train).apply(X) if clean else X
            fit = jaxmm.mm_lasso(given, y, mask=train, folds=groups // FOLDS % FOLDS)
            doubted.append(bool(fit.doubts & jaxmm.Doubt.BAD_CELLS))
            residuals[~train] = (y - fit.predict(given))[~train]
        return rms(residuals)

    unit = error(X, False)
    return {
        "spikes, not cleaned": error(spoil(X, "spikes"), False) / unit,
        "fits with BAD_CELLS, of those 5": sum(doubted[-FOLDS:]),
        **{kind: error(spoil(X, kind), True) / unit for kind in SPOILT},
        "unspoilt": error(X, True) / unit,
        "% flagged, unspoilt": 100 * float(jaxmm.clean_cells(X).flagged.mean()),
    }


def by_jaxmm(X: np.ndarray) -> tuple[np.ndarray, float]:
    import jaxmm

    return jaxmm.clean_cells(X).values, timing.seconds(lambda: jaxmm.clean_cells(X))


def by_cellwise(X: np.ndarray) -> tuple[np.ndarray, float] | None:
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "cells"
        X.T.tofile(path)
        command = ["Rscript", Path(__file__).with_suffix(".R"), path, *map(str, X.shape)]
        done = subprocess.run(command, stdout=subprocess.PIPE, text=True)
        if done.returncode == 3:  # the package is not installed
            return None
        done.check_returncode()
        return np.fromfile(path).reshape(X.shape[::-1]).T, float(done.stdout)


def by_robpy(X: np.ndarray) -> tuple[np.ndarray, float] | None:
    if X.shape[1] > ROBPY_COLUMNS or not importlib.util.find_spec("robpy"):
        return None
    import pandas as pd
    from robpy.outliers.ddc import DDC

    start = time.perf_counter()
    found = DDC().fit(pd.DataFrame(X))
    # Its own `impute` would round these predictions to three decimals.
    replaced = np.asarray(found.cellwise_outliers_) | np.isnan(X)
    return np.where(replaced, found.rescaled_predictions_, X), time.perf_counter() - start


CLEANERS = {"jaxmm": by_jaxmm, "cellWise": by_cellwise, "robpy": by_robpy}


def measure_peers(path: Path) -> dict:
    X, results = read_set(path)[0], {}
    for kind in SPOILT:
        dirty = spoil(X, kind)
        for name, clean in CLEANERS.items():
            if found := clean(dirty):
                results[f"{kind}, {name}"] = rms(((found[0] - X) / X.std(axis=0))[dirty != X])
                results[f"seconds, {name}"] = found[1]
    return results


def report(part: str, results: dict) -> None:
    if part == "cases":
        rows = [[name, *map(rounded, x["spoilt"] + x["cleaned"])] for name, x in results.items()]
        header = [
            "Case",
            "Spoilt, median",
            "worst",
            "BAD_CELLS",
            "Cleaned, median",
            "worst",
            "BAD_CELLS",
        ]
        return print_table("Test RMSE over the oracle's", header, rows)
    columns = sorted({key for x in results.values() for key in x}, reverse=True)
    table = {name: [x.get(key, np.nan) for key in columns] for name, x in results.items()}
    if spectra := [row for name, row in table.items() if name not in GENES and part == "real"]:
        table |= {"spectra, median": np.median(spectra, 0), "spectra, worst": np.max(spectra, 0)}
    rows = [[name, *(rounded(x) if x == x else "" for x in row)] for name, row in table.items()]
    title = "RMSE over that of the set as it is" if part == "real" else "Error in column deviations"
    print_table(title, ["Set", *columns], rows)


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--parts", nargs="+", choices=["cases", "real", "peers"])
    parser.add_argument("--data", type=Path, default=Path("../shared/data/real"), help="of .npz")
    parser.add_argument("--restart", action="store_true", help="discard the saved results")
    arguments = parser.parse_args()
    sets = {path.stem: path for path in sorted(arguments.data.glob("*.npz"))}
    parts = {
        "cases": (measure_case, CASES),
        "real": (measure_set, sets),
        "peers": (measure_peers, sets),
    }
    if not arguments.report:
        if "peers" in (arguments.parts or parts):
            timing.pin(1)
            timing.always_compile()
        from jaxmm import FitWarning

        warnings.simplefilter("ignore", FitWarning)
    for part in arguments.parts or parts:
        path, (measure, inputs) = arguments.results / f"cells_{part}.json", parts[part]
        results = load(path, required=arguments.report)
        if not arguments.report:
            if not inputs:
                raise SystemExit(f"{arguments.data} holds no .npz files: name a folder as --data.")
            results = {} if arguments.restart else results
            for name in [name for name in inputs if name not in results]:
                results[name] = measure(inputs[name])
                save(path, results)
        report(part, results)


if __name__ == "__main__":
    main()
