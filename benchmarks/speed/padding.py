"""What the padding to a bucket costs a warm fit, against a program for its own shape."""

import functools
import warnings

import jax
import numpy as np

import jaxmm
from jaxmm._run.cache import options_for
from jaxmm._run.padding import bucket

from ..common import timing
from ..common.reporting import command_line, duration, load, print_table, rounded, save
from ..common.scenarios import FIRST_SEED, SCENARIOS, draw

SHAPES = (33, 9), (97, 193)  # each lies just above a bucket, and so is padded most
ROUNDS, SAMPLES = 9, 5


def measure(n: int, p: int) -> dict:
    design = SCENARIOS[1]._replace(n=n, p=p)
    samples = [tuple(map(np.float32, draw(design, FIRST_SEED + i)[:2])) for i in range(SAMPLES)]
    exact = jax.jit(jaxmm.mm_lasso).lower(*samples[0]).compile(options_for("cpu"))

    def fit_all(fit):
        return jax.block_until_ready([fit(*data) for data in samples])

    calls = [functools.partial(fit_all, fit) for fit in (exact, jaxmm.mm_lasso)]
    # In turns, so that a drift in the machine's speed falls on both alike.
    times = np.median([list(map(timing.seconds, calls)) for _ in range(ROUNDS)], axis=0) / SAMPLES
    return {"bucket": bucket((n, p), columns=True), "exact": times[0], "padded": times[1]}


def report(results: dict) -> None:
    rows = [
        [
            shape,
            "{}×{}".format(*x["bucket"]),
            duration(x["exact"]),
            duration(x["padded"]),
            f"{rounded(x['padded'] / x['exact'])}×",
        ]
        for shape, x in results.items()
    ]
    header = ["Shape", "Bucket", "Its own program", "An eager call", "Ratio"]
    print_table("Padding", header, rows, "The eager call also checks its input.")


def main() -> None:
    args = command_line(__doc__).parse_args()
    path = args.results / "padding.json"
    if not args.report:
        timing.pin(1)
        timing.always_compile()
        warnings.simplefilter("ignore", jaxmm.FitWarning)
        save(path, {f"{n}×{p}": measure(n, p) for n, p in SHAPES})
    report(load(path, required=True))


if __name__ == "__main__":
    main()
