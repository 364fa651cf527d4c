"""The time a fit takes under `jax.vmap`, against a Python loop of eager calls."""

import functools
import sys

import jax
import numpy as np

import jaxmm

from . import timing
from .reporting import command_line, duration, load, positive, print_table, rounded, save, verdict
from .scenarios import FIRST_SEED, SCENARIOS, sample


@functools.cache
def compile_batch(name: str, shape: tuple[int, int, int]):
    """Compile ahead of time, since a whole batch is too slow to run just for warming up."""
    X, y = (jax.ShapeDtypeStruct(s, "float32") for s in (shape, shape[:2]))
    return jax.jit(jax.vmap(getattr(jaxmm, name))).lower(X, y).compile()


def measure(name: str, scenario: int, batch: int, looped: int) -> dict:
    samples = [sample(scenario, FIRST_SEED + i) for i in range(batch)]
    X, y = np.float32([s.X for s in samples]), np.float32([s.y for s in samples])
    looped = min(looped, batch)

    def loop(count=looped):
        return jax.block_until_ready([getattr(jaxmm, name)(X[i], y[i]) for i in range(count)])

    loop(1)
    compiled = compile_batch(name, X.shape)
    vmap_seconds = timing.median_seconds(lambda: jax.block_until_ready(compiled(X, y)), least=1)
    return {
        "estimator": name,
        "batch": batch,
        "looped": looped,
        "vmap": vmap_seconds / batch,
        "loop": timing.median_seconds(loop, least=1) / looped,
        "platform": timing.jax_platform(),
    }


def report(results: dict) -> None:
    rows = []
    for scenario, result in sorted(results.items()):
        gain, goal = result["loop"] / result["vmap"], 2 if scenario == "1" else 1
        row = [scenario, result["looped"], duration(result["loop"])]
        row += [result["batch"], duration(result["vmap"])]
        rows.append([*row, f"{rounded(gain)}×", f"{goal}× ({verdict(gain >= goal)})"])
    notes = dict.fromkeys(f"`{r['estimator']}`, {r['platform']}." for r in results.values())
    header = ["Scenario", "Looped", "Loop, a fit", "Batch", "`vmap`, a fit", "Gain", "Goal"]
    print_table("`vmap` against a loop", header, rows, " ".join(notes))


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument(
        "--estimator", choices=["mm_lasso", "adaptive_mm_lasso"], default="mm_lasso"
    )
    parser.add_argument("--scenarios", nargs="+", type=int, choices=SCENARIOS, default=SCENARIOS)
    parser.add_argument("--batch", type=positive, default=256, help="data sets in the vmap")
    parser.add_argument("--loop", type=positive, default=256, help="how many to loop over")
    parser.add_argument("--cores", type=positive, default=1)
    args = parser.parse_args()
    timing.pin(args.cores)
    path = args.results / "batching.json"
    results = load(path, required=args.report)
    for scenario in () if args.report else args.scenarios:
        print(f"Scenario {scenario}", file=sys.stderr)
        results[str(scenario)] = measure(args.estimator, scenario, args.batch, args.loop)
        save(path, results)
    report(results)


if __name__ == "__main__":
    main()
