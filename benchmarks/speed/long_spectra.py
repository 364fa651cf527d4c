"""One warm `mm_lasso` fit on real sets of thousands of columns, beside a cross-validated PLS."""

import functools
import warnings

import numpy as np

import jaxmm

from ..accuracy import real_sets
from ..common import timing
from ..common.datasets import FOLDS, add_data_argument
from ..common.reporting import command_line, duration, load, print_table, rounded, save

SETS = ("fishoil_raman", "cassava", "riboflavin")


def measure(X: np.ndarray, y: np.ndarray, numbers: np.ndarray) -> dict:
    every_row, folds = np.ones(len(y), bool), numbers % FOLDS
    ours = functools.partial(jaxmm.mm_lasso, X, y, folds=folds)
    return {
        "shape": X.shape,
        "steps": int(ours().n_iter),
        "jaxmm": timing.median_seconds(ours),
        "pls": timing.median_seconds(lambda: real_sets.pls(X, y, every_row, folds)),
        "platform": timing.jax_platform(),
    }


def report(results: dict) -> None:
    rows = [
        [
            f"`{name}`",
            "{:,}×{:,}".format(*x["shape"]),
            x["steps"],
            duration(x["jaxmm"]),
            duration(x["pls"]),
            f"{rounded(x['jaxmm'] / x['pls'])}×",
        ]
        for name, x in results.items()
    ]
    platforms = "; ".join({x["platform"] for x in results.values()})
    header = ["Set", "Size", "Steps", "`mm_lasso`", "PLS", "Ratio"]
    print_table("Long spectra", header, rows, f"PLS runs in NumPy. {platforms}.")


def main() -> None:
    parser = command_line(__doc__)
    add_data_argument(parser)
    args = parser.parse_args()
    timing.pin(1)
    timing.always_compile()
    path = args.results / "long_spectra.json"
    if not args.report:
        warnings.simplefilter("ignore", jaxmm.FitWarning)
        files = {name: args.data / "real" / f"{name}.npz" for name in SETS}
        save(path, {name: measure(*real_sets.read(file)) for name, file in files.items()})
    report(load(path, required=True))


if __name__ == "__main__":
    main()
