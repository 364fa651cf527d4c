"""The first `mm_lasso` call in a new process, with and without JAX's persistent cache."""

import tempfile

from . import contenders
from .reporting import command_line, duration, load, print_table, save, verdict
from .scenarios import FIRST_SEED, SCENARIOS, sample

QUICK_COMPILE = "--xla_backend_optimization_level=1"


def measure(scenario: int) -> dict:
    X, y, *_ = sample(scenario, FIRST_SEED)
    with tempfile.TemporaryDirectory() as folder:
        cache = {
            "JAX_COMPILATION_CACHE_DIR": folder,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        no_cache = {"JAX_ENABLE_COMPILATION_CACHE": "false"}
        runs = {
            "no cache": ("mm_lasso", no_cache),
            "no cache, less optimisation": ("mm_lasso", no_cache | {"XLA_FLAGS": QUICK_COMPILE}),
            "empty cache": ("mm_lasso", cache),
            "filled cache": ("mm_lasso", cache),
            "mmlasso": ("mmlasso", {}),
        }
        results = {
            label: contenders.run(task, X, y, environment=environment)
            for label, (task, environment) in runs.items()
        }
    for result in results.values():
        result.pop("coef", None)
        result.pop("pilot", None)
    return {"scenario": scenario} | results


def report(results: dict) -> None:
    scenario, rows = results.pop("scenario"), []
    peer = results["mmlasso"].get("first")
    for label, result in results.items():
        ours = label != "mmlasso"
        name = f"jaxmm, {label}" if ours else label
        if "first" not in result:
            rows.append([name, "", contenders.absence(result), "", ""])
            continue
        times = [duration(result[k]) if k in result else "" for k in ("imports", "first", "warm")]
        rows.append([name, *times, verdict(result["first"] <= peer) if ours and peer else ""])
    platforms = dict.fromkeys(r["platform"] for r in results.values() if "platform" in r)
    print_table(
        f"First call in a new process, Scenario {scenario}",
        ["", "Imports", "First call", "Warm", "First call no slower than mmlasso"],
        rows,
        f"The first call includes tracing and compiling. {'; '.join(platforms)}.",
    )


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--scenario", type=int, choices=SCENARIOS, default=3)
    args = parser.parse_args()
    path = args.results / "startup.json"
    if not args.report:
        save(path, measure(args.scenario))
    report(load(path, required=True))


if __name__ == "__main__":
    main()
