"""What each mechanism of the engine earns: a case of the guard, fitted with it and without it.

To try a mechanism on all the cases, switch it off in the source and run the guard.
"""

import contextlib
import functools
import itertools
import math
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from unittest import mock

import jax
import numpy as np

from jaxmm._engine import passes, penalized, ranking, rivals, starts
from jaxmm._engine.constants import READING, SOLVER, STARTING, TUNING

from ..common.datasets import add_data_argument
from ..common.reporting import command_line, load, positive, print_table, save
from ..common.scenarios import FIRST_SEED
from . import guard
from ._suites import trials


def setting(record: object, **fields: float) -> Callable:
    return functools.partial(mock.patch.dict, vars(record), fields)


def altering(module: object, name: str, change: Callable) -> Callable:
    """Pass what a function returns through `change`."""
    function = getattr(module, name)
    return functools.partial(mock.patch.object, module, name, lambda *x: change(function(*x)))


def without_subset(index: int) -> Callable:
    return altering(starts, "trimmed_subsets", lambda x: x.at[index].set(x[1]))


def without_account(index: int) -> Callable:
    return altering(rivals, "_from_a_group", lambda x: x.at[index].set(math.inf))


# The mechanism, how to switch it off, and the case that needs it.
ABLATIONS = [
    ("Rounding error", setting(READING, largest_rounding=0), "normalised_to_a_peak"),
    ("Peaks", setting(READING, lowest_peak=math.inf), "peak_over_baseline"),
    ("Copies", setting(READING, most_levels=10**6), "near_copies"),
    ("Crowds", setting(READING, crowd=math.inf), "cluster, 25%"),
    ("Widened scales", setting(READING, ramp=0), "skewed_columns"),
    ("Extreme rows count less in them", setting(READING, fading=0), "beer"),
    ("The sparse start", altering(penalized, "robust_starts", lambda x: x[:, 1::2]), "lost, 20%"),
    (
        "The dense start",
        altering(penalized, "robust_starts", lambda x: x[:, ::2]),
        "many_small_effects",
    ),
    ("The subset around the mode of y", without_subset(2), "shifted, 40%, noisy"),
    ("The subset around that of X", without_subset(3), "biased batch, 40%"),
    ("The subset of short rows", without_subset(4), "other model, 20%"),
    ("Far cells in columns that matter", setting(STARTING, far_cell=1e30), "skewed_with_bad_rows"),
    ("Restarts from random rows", setting(STARTING, most_steps=10), "swapped, 30%"),
    ("Keeping rows", setting(SOLVER, least_kept=0), "low_noise"),
    ("Merit", altering(ranking, "standing", lambda x: x._replace(merit=x.value)), "loose_cluster"),
    ("Residual balancing", setting(SOLVER, adaptation=0), "low_noise"),
    ("Blending the weights", setting(SOLVER, reweightings_undamped=10**6), "octane"),
    ("Not waiting for lanes that gave up", setting(SOLVER, given_up=0), "lost, 20%"),
    ("Plausible λ after the scout", setting(TUNING, plausible=0), "plums"),
    ("Extending the grid", setting(TUNING, grid_extension=4, still_gaining=math.inf), "tecator"),
    ("Ending it where fits interpolate", setting(TUNING, saturation=1e-9), "imputed_cells"),
    ("Passes while the scale falls", setting(TUNING, falling=0), "other model, 25%"),
    ("The inclusive rival", setting(TUNING, explained=0), "strong_dummy"),
    ("The rival for near misses", setting(TUNING, many_near_misses=2), "tecator"),
    ("The valid end of y", setting(TUNING, one_sided=2), "mostly_blanks"),
    ("The same, at a detection limit", setting(TUNING, one_sided=2), "detection_limit"),
    ("One offset as the account of a cluster", without_account(1), "loose_cluster"),
    ("One level as its account", without_account(0), "one_wrong_level"),
    ("A wider loss for the minority", setting(TUNING, minority_reach=1), "bent_high_end"),
    ("The second search for few values", setting(TUNING, coarse_share=2), "two_classes"),
    ("The trial without misleading rows", setting(TUNING, misleading=math.inf), "wrong_response"),
    (
        "The polish without absorbed rows",
        altering(passes, "absorbed_rows", lambda x: x._replace(gross=x.gross & False)),
        "odd_spectrum",
    ),
]


@contextlib.contextmanager
def retraced(patch: Callable) -> Iterator[None]:
    """A program holds the constants that it was traced with."""
    jax.clear_caches()
    with patch():
        yield
    jax.clear_caches()


def measure(patch: Callable, case: str, size: int, folder: Path) -> dict:
    rounds = (trials(seed, folder) for seed in range(FIRST_SEED, FIRST_SEED + size))
    chosen = list(itertools.islice((x for x in itertools.chain(*rounds) if x.case == case), size))
    if not chosen:
        return {}
    no_controls = {trial.key: (1, 1) for trial in chosen}
    with_it = guard.run(chosen, "mm_lasso", no_controls)
    with retraced(patch):
        without = guard.run(chosen, "mm_lasso", no_controls)
    pairs = [(without[key], with_it[key]) for key in with_it]
    errors, steps = (np.log([a[i] / max(b[i], 1e-30) for a, b in pairs]) for i in (0, 4))
    overlooked = np.array([a.overlooked - b.overlooked for a, b in pairs])
    figures = {
        name: [round(float(v), 3) for v in (x.mean(), x.std(ddof=1) / len(x) ** 0.5)]
        for name, x in (("error", errors), ("steps", steps), ("overlooked", overlooked))
    }
    return {"case": case, "fits": len(chosen)} | figures


def report(results: dict) -> None:
    def cell(mean: float, error: float) -> str:
        return f"{math.exp(mean):.2f} ± {math.exp(mean) * error:.2f}" if mean < 7 else "over 1,000"

    def cells(x: dict) -> list[str]:
        return [cell(*x["error"]), cell(*x["steps"]), "{:+.0%} ± {:.0%}".format(*x["overlooked"])]

    rows = [[name, f"`{x['case']}`", x["fits"], *cells(x)] for name, x in results.items() if x]
    note = "Geometric means of the ratios, with their standard errors. The last is a difference."
    print_table(
        "Without a mechanism, over with it",
        ["Mechanism", "Case", "Fits", "Test error", "Steps", "Bad rows not flagged"],
        rows,
        note,
    )


def main() -> None:
    parser = command_line(__doc__)
    add_data_argument(parser)
    parser.add_argument("--fits", type=positive, default=40, help="for each mechanism")
    parser.add_argument("--only", default="", help="rerun the mechanisms whose name holds this")
    args = parser.parse_args()
    path = args.results / "ablation.json"
    if not args.report:
        os.environ["JAXMM_CACHE"] = "off"
        results = load(path)
        for name, patch, case in ABLATIONS:
            if args.only in name:
                results[name] = measure(patch, case, args.fits, args.data)
                save(path, {name: results[name] for name, *_ in ABLATIONS if name in results})
    report(load(path, required=True))


if __name__ == "__main__":
    main()
