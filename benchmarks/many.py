"""How `fit_many` scales with data sets and devices, against a loop and a bare `vmap`."""

import concurrent.futures
import ctypes
import multiprocessing
import os
import re
import statistics
import sys
import warnings
from pathlib import Path

import jax
import numpy as np

import jaxmm

from . import timing
from .reporting import command_line, duration, load, positive, print_table, rounded, save, verdict
from .scenarios import FIRST_SEED, SCENARIOS, sample

FACTOR = 10  # the large run over the small one
MOST_GROWTH = 11


def stacks(scenario: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    n, p = SCENARIOS[scenario][:2]
    X, y = np.empty((count, n, p), np.float32), np.empty((count, n), np.float32)
    for i in range(count):
        X[i], y[i] = sample(scenario, FIRST_SEED + i)[:2]
    return X, y


def resident_bytes(field: str) -> int:
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def fit_many(name: str, X: np.ndarray, y: np.ndarray, devices: int = 1) -> jaxmm.Fit:
    estimator = getattr(jaxmm, name)
    return jaxmm.fit_many(estimator, X, y, devices=jax.devices()[:devices], progress=False)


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


def start(devices: int) -> None:
    """Give this process one core for each CPU device."""
    timing.pin(devices)
    jax.config.update("jax_num_cpu_devices", devices)
    warnings.simplefilter("ignore", jaxmm.FitWarning)  # `cost` counts them


def on_one_device(name: str, scenario: int, count: int, rounds: int) -> dict:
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


def on_two_devices(name: str, scenario: int, count: int, rounds: int) -> float | None:
    start(2)
    if jax.device_count() < 2 or len(os.sched_getaffinity(0)) < 2:
        return None
    X, y = stacks(scenario, count)
    fit_many(name, X, y, 2)
    return timing.median_seconds(lambda: fit_many(name, X, y, 2), least=rounds)


def in_new_process(measure, *arguments):
    """The number of CPU devices is fixed when JAX starts."""
    print(measure.__name__.replace("_", " "), file=sys.stderr)
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        return pool.submit(measure, *arguments).result()


def mebibytes(size: int) -> str:
    return f"{size / 2**20:.1f} MiB"


def report(results: dict) -> None:
    count, seconds, two = results["count"], results["seconds"], results["two_devices"]
    small, large = results["small"], results["large"]
    note = f"`{results['estimator']}`, Scenario {results['scenario']}, {results['platform']}."

    ways = {"A loop": seconds["loop"], "A bare `vmap`": seconds["vmap"]}
    best = min(ways.values())
    ways["`fit_many`"] = seconds["fit_many"]
    rows = [[way, duration(t / count), f"{rounded(best / t)}×", ""] for way, t in ways.items()]
    rows[-1][-1] = f"1× ({verdict(seconds['fit_many'] <= best)})"
    label = "`fit_many`, two devices"
    if two is None:
        rows.append([label, "not measured", "", ""])
    else:
        gain = f"{rounded(best / two)}× ({rounded(seconds['fit_many'] / two)}× one device)"
        rows.append([label, duration(two / count), gain, ""])
    header = ["Way", "A fit", "Gain over the better of loop and `vmap`", "Goal"]
    cores = "Each CPU device has a core of its own. Compilation is left out."
    print_table(f"{count:,} data sets", header, rows, f"{note} {cores}")

    growth = large["seconds"] / small["seconds"]
    rows = [
        [f"{size:,}", duration(run["seconds"]), "", run["troubled"]]
        + [mebibytes(run[part]) for part in ("results", "rise")]
        for size, run in [(count, small), (FACTOR * count, large)]
    ]
    rows[1][2] = f"{rounded(growth)}× ({verdict(growth <= MOST_GROWTH)})"
    header = ["Data sets", "Time", f"Growth (goal {MOST_GROWTH}×)", "Not `SUCCESS`"]
    header += ["Results", "Rise in peak host memory"]
    print_table("`fit_many` with ten times the data sets", header, rows, note)


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument(
        "--estimator", choices=["mm_lasso", "adaptive_mm_lasso"], default="mm_lasso"
    )
    parser.add_argument("--scenario", type=int, choices=SCENARIOS, default=2)
    parser.add_argument("--count", type=positive, default=1000, help="data sets in the small run")
    parser.add_argument("--rounds", type=positive, default=3, help="timings to take the median of")
    args = parser.parse_args()
    path = args.results / "many.json"
    if not args.report:
        case = args.estimator, args.scenario, args.count, args.rounds
        results = {"estimator": args.estimator, "scenario": args.scenario, "count": args.count}
        results |= in_new_process(on_one_device, *case)
        save(path, results | {"two_devices": in_new_process(on_two_devices, *case)})
    report(load(path, required=True))


if __name__ == "__main__":
    main()
