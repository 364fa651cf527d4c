"""The paper's example: the lead oxide content of 180 glass vessels, from their X-ray spectra."""

import time

import jax
import numpy as np

import jaxmm

from . import timing
from .datasets import GLASS_CHANNELS, add_data_argument, read_spectra
from .outer_cv import outer_error
from .reporting import command_line, duration, load, positive, print_table, save, verdict

MOST_ERROR = 0.105


def measure(X: np.ndarray, y: np.ndarray) -> dict:
    single = np.float32(X), np.float32(y)
    every_row = np.ones(len(y), bool)  # a mask here too, to share the outer folds' compilation

    def call():
        return jax.block_until_ready(jaxmm.adaptive_mm_lasso(*single, mask=every_row))

    start = time.perf_counter()
    fit = call()
    first = time.perf_counter() - start
    results = {"first": first, "warm": timing.median_seconds(call)}
    errors = outer_error("jaxmm", X, y, split=0)
    for name, found in {"mm_lasso": fit.pilot, "adaptive_mm_lasso": fit}.items():
        results[name] = {
            "channels": [GLASS_CHANNELS[j] for j in np.flatnonzero(found.coef)],
            "outliers": np.flatnonzero(found.outliers).tolist(),
            "status": jaxmm.Status(int(found.status)).name,
            "error": errors[name],
        }
    return results | {"platform": timing.jax_platform()}


def report(results: dict) -> None:
    fits = [results["mm_lasso"], results["adaptive_mm_lasso"]]

    def listed(field):
        return [f"{len(fit[field])}: {', '.join(map(str, fit[field]))}" for fit in fits]

    errors = [f"{fit['error']:.4f} ({verdict(fit['error'] < MOST_ERROR)})" for fit in fits]
    print_table(
        "PbO in the glass vessels, from channels 15 to 500",
        ["", "`mm_lasso`", "`adaptive_mm_lasso`"],
        [
            ["Selected channels", *listed("channels")],
            ["Flagged vessels (rows, from 0)", *listed("outliers")],
            [f"Outer five-fold τ-scale (goal: under {MOST_ERROR})", *errors],
            ["Status", *(fit["status"] for fit in fits)],
        ],
        f"One call gives both fits: {duration(results['first'])} the first time, "
        f"{duration(results['warm'])} warm; {results['platform']}.",
    )


def main() -> None:
    parser = command_line(__doc__)
    add_data_argument(parser)
    parser.add_argument("--cores", type=positive, default=1)
    args = parser.parse_args()
    timing.pin(args.cores)
    path = args.results / "glass.json"
    if not args.report:
        save(path, measure(*read_spectra("glass", args.data)))
    report(load(path, required=True))


if __name__ == "__main__":
    main()
