"""How `fit_many` scales with data sets and cores, and what it gains when they share one X."""

import ctypes
import functools
import os
import re
import statistics
import warnings
from pathlib import Path

import jax
import numpy as np

import jaxmm

from ..common import timing
from ..common.reporting import command_line, duration, load, positive, print_table, rounded, save
from ..common.scenarios import FIRST_SEED, SCENARIOS, sample

FACTOR = 10  # the large run over the small one
PAIRS = 81
SHARED_SHAPE, RESPONSES = (200, 600), 16


def stacks(scenario: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    n, p = SCENARIOS[scenario][:2]
    X, y = np.empty((count, n, p), np.float32), np.empty((count, n), np.float32)
    for i in range(count):
        X[i], y[i] = sample(scenario, FIRST_SEED + i)[:2]
    return X, y


def resident_bytes(field: str) -> int:
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def fit_many(name: str, X: np.ndarray, y: np.ndarray) -> jaxmm.Fit:
    return jaxmm.fit_many(getattr(jaxmm, name), X, y, progress=False)


def cost(name: str, X: np.ndarray, y: np.ndarray) -> dict:
    """One run's time, the size of its results, and how far it raises the process's memory."""
    ctypes.CDLL(None).malloc_trim(0)  # or what the compiler freed would hide the rise
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before, fits = resident_bytes("VmRSS"), []
    seconds = timing.seconds(lambda: fits.append(fit_many(name, X, y)))
    return {
        "seconds": seconds,
        "rise": resident_bytes("VmHWM") - before,
        "results": sum(x.nbytes for x in jax.tree.leaves(fits)),
        "troubled": int(np.count_nonzero(fits[0].status)),
    }


def start(cores: int) -> None:
    timing.pin(cores)
    timing.always_compile()
    warnings.simplefilter("ignore", jaxmm.FitWarning)  # `cost` counts them


def on_one_core(name: str, scenario: int, count: int, rounds: int) -> dict:
    start(1)
    estimator = getattr(jaxmm, name)
    all_X, all_y = stacks(scenario, FACTOR * count)
    X, y = all_X[:count], all_y[:count]
    batched = jax.jit(jax.vmap(estimator)).lower(X, y).compile()
    estimator(X[0], y[0])
    ways = {
        "fit_many": lambda: fit_many(name, X, y),
        "loop": lambda: jax.block_until_ready(list(map(estimator, X, y))),
        "vmap": lambda: jax.device_get(batched(X, y)),
    }
    fit_many(name, X, y)
    small, large = cost(name, X, y), cost(name, all_X, all_y)
    # In turns, so that a drift in the machine's speed falls on all alike.
    times = [{way: timing.seconds(call) for way, call in ways.items()} for _ in range(rounds)]
    seconds = {way: statistics.median(row[way] for row in times) for way in ways}
    return {"small": small, "large": large, "seconds": seconds, "platform": timing.jax_platform()}


@functools.cache
def warm_run(cores: int, name: str, scenario: int, count: int):
    start(cores)
    run = functools.partial(fit_many, name, *stacks(scenario, count))
    run()
    return run


def one_run(*case) -> float:
    return timing.seconds(warm_run(*case))


def gain_of_two_cores(name: str, scenario: int, count: int) -> list[float]:
    """For each of several pairs of runs. The machine's speed drifts, so the two take turns."""
    if len(os.sched_getaffinity(0)) < 2:
        return []
    with timing.new_process() as one, timing.new_process() as two:

        def seconds(process, cores: int) -> float:
            return process.submit(one_run, cores, name, scenario, count).result()

        return [seconds(one, 1) / seconds(two, 2) for _ in range(PAIRS)]


def with_one_x(name: str, rounds: int) -> dict:
    """The seconds for many responses, with X given once and with a copy of it for each."""
    start(1)
    rng = np.random.default_rng(FIRST_SEED)
    X = rng.standard_normal(SHARED_SHAPE, np.float32)
    y = 3 * X[:, :RESPONSES].T + rng.standard_normal((RESPONSES, len(X)), np.float32)
    ways = {"once": (X, y.T), "copied": (np.stack([X] * RESPONSES), y)}
    for data in ways.values():
        fit_many(name, *data)
    return {
        way: timing.median_seconds(functools.partial(fit_many, name, *data), least=rounds)
        for way, data in ways.items()
    }


def mebibytes(size: int) -> str:
    return f"{size / 2**20:.1f} MiB"


def report(results: dict) -> None:
    count, seconds, one_x = results["count"], results["seconds"], results["one_x"]
    note = f"`{results['estimator']}`, Scenario {results['scenario']}, {results['platform']}."
    ways = {
        "A loop": seconds["loop"],
        "A bare `vmap`": seconds["vmap"],
        "`fit_many`": seconds["fit_many"],
    }
    rows = [
        [way, duration(t / count), f"{rounded(seconds['loop'] / t)}×"] for way, t in ways.items()
    ]
    sharing = (
        "With one X of {}×{} for {} responses, giving it once is {}× as fast as a copy for each."
    ).format(*SHARED_SHAPE, RESPONSES, rounded(one_x["copied"] / one_x["once"]))
    if results["two_cores"]:
        low, middle, high = map(rounded, statistics.quantiles(results["two_cores"]))
        sharing += f" Two cores are {middle}× as fast as one (quartiles {low} and {high})."
    print_table(f"{count:,} data sets", ["Way", "A fit", "Gain"], rows, f"{note} {sharing}")

    rows = [
        [f"{size:,}", duration(run["seconds"]), run["troubled"]]
        + [mebibytes(run[part]) for part in ("results", "rise")]
        for size, run in [(count, results["small"]), (FACTOR * count, results["large"])]
    ]
    header = ["Data sets", "Time", "Not `SUCCESS`", "Results", "Rise in peak host memory"]
    print_table("`fit_many` with ten times the data sets", header, rows)


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument(
        "--estimator", choices=["mm_lasso", "adaptive_mm_lasso"], default="mm_lasso"
    )
    parser.add_argument("--scenario", type=int, choices=SCENARIOS, default=2)
    parser.add_argument("--count", type=positive, default=300, help="data sets in the small run")
    parser.add_argument("--rounds", type=positive, default=3, help="timings to take the median of")
    args = parser.parse_args()
    path = args.results / "many.json"
    if not args.report:
        case = args.estimator, args.scenario, args.count, args.rounds
        results = {"estimator": args.estimator, "scenario": args.scenario, "count": args.count}
        results |= timing.in_new_process(on_one_core, *case)
        results["two_cores"] = gain_of_two_cores(args.estimator, args.scenario, args.count)
        save(
            path,
            results | {"one_x": timing.in_new_process(with_one_x, args.estimator, args.rounds)},
        )
    report(load(path, required=True))


if __name__ == "__main__":
    main()
