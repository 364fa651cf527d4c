"""A warm `mm_lasso` without compiling, beside the compiled one and the time that `auto` expects."""

import functools
import statistics
import warnings

import numpy as np

import jaxmm
from jaxmm._estimators.calling import seconds_of_lanes

from ..accuracy import real_sets
from ..common import timing
from ..common.datasets import add_data_argument
from ..common.reporting import command_line, duration, load, print_table, rounded, save
from ..common.scenarios import FIRST_SEED, SCENARIOS, sample

ROUNDS = 5


def measure(X: np.ndarray, y: np.ndarray) -> dict:
    ways = (jaxmm.Options(compile=way) for way in (False, True))
    calls = [functools.partial(jaxmm.mm_lasso, X, y, options=way) for way in ways]
    steps = [int(call().n_iter) for call in calls]
    # In turns, so that a drift in the machine's speed falls on both alike.
    times = np.median([list(map(timing.seconds, calls)) for _ in range(ROUNDS)], axis=0)
    return {"shape": X.shape, "steps": steps, "uncompiled": times[0], "compiled": times[1]}


def report(results: dict) -> None:
    platform = results.pop("platform")
    ratios = {name: x["uncompiled"] / x["compiled"] for name, x in results.items()}
    rows = [
        [name, "{:,}×{:,}".format(*x["shape"]), "{} and {}".format(*x["steps"])]
        + [duration(t) for t in (seconds_of_lanes(96, x["shape"]), x["uncompiled"], x["compiled"])]
        + [rounded(ratios[name])]
        for name, x in results.items()
    ]
    note = f"{platform}."
    if real := [ratio for name, ratio in ratios.items() if not name.startswith("Scenario")]:
        note += f" On the real sets the median ratio is {rounded(statistics.median(real))}."
    header = ["Data", "Size", "Steps", "Expected", "Uncompiled", "Compiled", "Ratio"]
    print_table("Warm, with and without compiling", header, rows, note)


def main() -> None:
    parser = command_line(__doc__)
    add_data_argument(parser)
    args = parser.parse_args()
    path = args.results / "uncompiled.json"
    if not args.report:
        timing.pin(1)
        warnings.simplefilter("ignore", jaxmm.FitWarning)
        data = {f"Scenario {i}": sample(i, FIRST_SEED) for i in SCENARIOS}
        data |= {x.stem: real_sets.read(x) for x in sorted((args.data / "real").glob("*.npz"))}
        results = {name: measure(X, y) for name, (X, y, *_) in data.items()}
        save(path, results | {"platform": timing.jax_platform()})
    report(load(path, required=True))


if __name__ == "__main__":
    main()
