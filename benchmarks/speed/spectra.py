"""One warm `mm_lasso` fit on real spectra, beside a cross-validated PLS and adelie's plain Lasso.

The number of steps changes with the folds, so the time is the median over five random splits.
Install adelie in an environment of its own, and pass that one's interpreter as --adelie.
"""

import functools
import json
import statistics
import subprocess
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np
from threadpoolctl import threadpool_limits

import jaxmm

from ..accuracy import real_sets
from ..common import timing
from ..common.datasets import FOLDS, add_data_argument
from ..common.reporting import command_line, duration, load, print_table, rounded, save

SETS = ("biscuit", "fishoil_raman", "cassava", "soil_wallonia")


def time_jaxmm(X: np.ndarray, y: np.ndarray, compile: bool) -> float:
    fit = functools.partial(jaxmm.mm_lasso, X, y, options=jaxmm.Options(compile=compile))
    fit()
    return statistics.median(
        timing.median_seconds(functools.partial(fit, key=jax.random.key(seed)), budget=0)
        for seed in range(5)
    )


def time_adelie(X: np.ndarray, y: np.ndarray, python: Path) -> list:
    with tempfile.TemporaryDirectory() as folder:
        np.savez(data := Path(folder, "data.npz"), X=X, y=y)
        output = subprocess.check_output([python, Path(__file__).with_name("_adelie.py"), data])
    return json.loads(output.splitlines()[-1])


def measure(X: np.ndarray, y: np.ndarray, numbers: np.ndarray, adelie: Path | None) -> dict:
    pls = functools.partial(real_sets.pls, X, y, np.ones(len(y), bool), numbers % FOLDS)
    return {
        "shape": X.shape,
        "compiled": time_jaxmm(X, y, compile=True),
        "uncompiled": time_jaxmm(X, y, compile=False),
        "pls": timing.median_seconds(pls),
        "adelie": adelie and time_adelie(X, y, adelie),
        "platform": timing.jax_platform(),
    }


def report(results: dict) -> None:
    rows = [
        [f"`{name}`", "{:,}×{:,}".format(*x["shape"])]
        + [duration(x[way]) for way in ("uncompiled", "compiled")]
        + [f"{rounded(x['compiled'] / x['pls'])}×"]
        + [f"{rounded(x['adelie'][0] / x['compiled'])}×" if x["adelie"] else ""]
        for name, x in results.items()
    ]
    versions = {x["platform"] for x in results.values()}
    versions |= {f"adelie {x['adelie'][1]}" for x in results.values() if x["adelie"]}
    header = ["Set", "Size", "Without compiling", "Compiled", "Time over PLS", "Speed over adelie"]
    note = f"The ratios are for the compiled way. PLS runs in NumPy. {'; '.join(sorted(versions))}."
    print_table("Real spectra", header, rows, note)


def main() -> None:
    parser = command_line(__doc__)
    add_data_argument(parser)
    parser.add_argument("--adelie", type=Path, help="a Python that can import adelie")
    args = parser.parse_args()
    timing.pin(1)
    path = args.results / "spectra.json"
    if not args.report:
        warnings.simplefilter("ignore", jaxmm.FitWarning)
        sets = {name: real_sets.read(args.data / "real" / f"{name}.npz") for name in SETS}
        with threadpool_limits(1):
            save(path, {name: measure(*data, args.adelie) for name, data in sets.items()})
    report(load(path, required=True))


if __name__ == "__main__":
    main()
