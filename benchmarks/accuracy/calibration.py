"""`calibrate` beside PLS, PLS with a tuned pretreatment, and AOM-Ridge, on real spectra.

The sets and the protocol are those of `real_sets`, without the genes. The two sets of the paper
are measured too, and left out of the medians. Install nirs4all-aom in an environment of its own,
and pass that one's interpreter as --aom.
"""

import functools
import subprocess
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import jaxmm

from ..common.datasets import GENES, SPECTRA, add_data_argument, read_spectra
from ..common.pretreatments import usual_seven
from ..common.reporting import command_line, load, print_table, rounded, save, save_figure
from .real_sets import LEVEL, count_new_rows, find_files, outer_rmse, pls, read, tuned_pls

# No choice in `calibrate` was made on these.
HELD_BACK = "cassava", "emulsion_raman", "peach", "soil_australia", "wheat", "gasoline"
OURS, PLAIN, TUNED, AOM = METHODS = "calibrate", "PLS", "pretreated PLS", "AOM-Ridge"
KINDS = "as it is", "spoilt"


def read_sets(folder: Path) -> dict[str, tuple[np.ndarray, np.ndarray, np.ndarray]]:
    sets = {file.stem: read(file) for file in find_files(folder) if file.stem not in GENES}
    for name in SPECTRA:
        X, y = read_spectra(name, folder)
        sets[name] = X, y, np.random.default_rng(0).permutation(len(y))
    return {name: (X.astype(float), y, numbers) for name, (X, y, numbers) in sets.items()}


def pretreated_pls(X, y, train, inner) -> np.ndarray:
    tried = (tuned_pls(treat(X), y, train, inner) for treat in usual_seven(X.shape[1]))
    return min(tried, key=lambda found: found[0])[1]


def aom_ridge(python: Path, X, y, train, inner) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder) / "data.npz", X=X, y=y, train=train, inner=inner)
        subprocess.run([python, Path(__file__).with_name("_aom.py"), path], check=True)
        with np.load(path) as file:
            return file["predictions"]


def measure(method, X, y, numbers) -> dict:
    return {kind: outer_rmse(method, X, y, numbers, spoil=kind == "spoilt") for kind in KINDS}


def measure_ours(X, y, numbers) -> dict:
    """Also what it says of itself on the data as it is."""
    squares, new_rows, limits = [], Counter(), np.zeros((len(y), 2))

    def method(X, given, train, inner):
        model = jaxmm.calibrate(X, given, mask=train, folds=inner)
        if given is y:
            squares.extend(np.square(model.held_out_residuals)[train].tolist())
            new_rows.update(count_new_rows(model, X, y, train))
            limits[~train] = model.prediction_intervals(X[~train], LEVEL)
        return model.predict(X)

    result = measure(method, X, y, numbers) | {"RMSECV": float(np.sqrt(np.mean(squares)))}
    covered = ((limits[:, 0] <= y) & (y <= limits[:, 1]))[np.argsort(limits.sum(axis=1))]
    result["worst third"] = min(float(x.mean()) for x in np.array_split(covered, 3))
    return result | {key: x / len(y) for key, x in new_rows.items()}


def ratio(result: dict, method: str, kind: str, unit: str = TUNED) -> float:
    return result[method][kind] / result[unit]["as it is"] if method in result else np.nan


def report(results: dict) -> None:
    columns = {
        f"{method}{', spoilt' * (kind == 'spoilt')}": functools.partial(
            ratio, method=method, kind=kind
        )
        for kind in KINDS
        for method in METHODS
        if (method, kind) != (TUNED, "as it is")
    }
    own = {
        "Over plain PLS": lambda x: ratio(x, OURS, "as it is", PLAIN),
        "Spoilt over as it is": lambda x: ratio(x, OURS, "spoilt", OURS),
        "RMSECV over outer RMSE": lambda x: x[OURS]["RMSECV"] / x[OURS]["as it is"],
        f"In the {LEVEL:.0%} interval": lambda x: x[OURS]["covered"],
        "In its worst third": lambda x: x[OURS]["worst third"],
        "`outside`": lambda x: x[OURS]["outside"],
    }
    sets = [name for name in results if name not in SPECTRA]
    summaries = {
        "Median": (np.median, sets),
        "Median of those held back": (np.median, [name for name in sets if name in HELD_BACK]),
        "Least": (np.min, sets),
        "Largest": (np.max, sets),
    }
    titles = "Outer RMSE over that of pretreated PLS on the data as it is", "More on `calibrate`"
    for title, figures in zip(titles, (columns, own), strict=True):
        table = {name: [f(x) for f in figures.values()] for name, x in results.items()}
        rows = [
            [f"`{name}`" + "*" * (name in HELD_BACK), rounded(results[name][OURS]["as it is"])]
            + [f"{x:.2f}" for x in row]
            for name, row in table.items()
        ]
        rows += [
            [label, "", *(f"{x:.3f}" for x in function([table[name] for name in names], axis=0))]
            for label, (function, names) in summaries.items()
            if names
        ]
        note = "* Held back from the design."
        print_table(title, ["Set", "RMSE of `calibrate`", *figures], rows, note)


def plot(results: dict, path: Path) -> None:
    figure = Figure(figsize=(9, 4.6), layout="constrained")
    names = [name for name in results if name not in SPECTRA]
    names.sort(key=lambda name: ratio(results[name], OURS, "as it is"))
    titles = "The data as it is", "A tenth of the reference values spoilt"
    for axes, title, kind in zip(figure.subplots(1, 2, sharey=True), titles, KINDS, strict=True):
        axes.axvline(1, color="0.6", linewidth=1, zorder=0)
        for method, marker, colour in zip(METHODS, "ox+d", ("C0", "0.5", "C1", "C2"), strict=True):
            ratios = [ratio(results[name], method, kind) for name in names]
            style = {"color": colour, "zorder": 3} if method == OURS else {"color": colour}
            axes.plot(
                ratios, names, marker, label=method, markersize=7 - 3 * (marker == "d"), **style
            )
        axes.set(title=title, ylim=(len(names) - 0.5, -0.5))
        axes.set_xscale("log", base=2)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.grid(axis="y", color="0.92")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.supxlabel("prediction error, over that of pretreated PLS on the data as it is", size=10)
    save_figure(figure, path)


def main() -> None:
    parser = command_line(__doc__, figures=True)
    add_data_argument(parser)
    parser.add_argument("--sets", nargs="+", help="rerun only these")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS, help="likewise")
    parser.add_argument("--aom", type=Path, help="a Python that can import aom_nirs")
    args = parser.parse_args()
    path = args.results / "calibration.json"
    if not args.report:
        warnings.simplefilter("ignore", jaxmm.FitWarning)
        peers = {PLAIN: pls, TUNED: pretreated_pls}
        peers |= {AOM: functools.partial(aom_ridge, args.aom)} if args.aom else {}
        runs = {name: functools.partial(measure, peer) for name, peer in peers.items()}
        runs[OURS] = measure_ours
        results = load(path)
        for name, data in read_sets(args.data).items():
            if name in (args.sets or [name]):
                found = {x: runs[x](*data) for x in args.methods if x in runs}
                results[name] = results.get(name, {}) | found
                save(path, results)
    report(load(path, required=True))
    plot(load(path), args.figures / "calibration.png")


if __name__ == "__main__":
    main()
