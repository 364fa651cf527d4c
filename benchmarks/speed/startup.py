"""What someone who fits once waits for: the first calls in a new process, beside the compiler.

The results are kept by the version of JAX, so run it once in each environment.
"""

import functools
import importlib.metadata
import os
import re
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

from ..common import contenders, timing
from ..common.reporting import command_line, duration, load, positive, print_table, rounded, save
from ..common.scenarios import FIRST_SEED, sample

NO_CACHE = {"JAXMM_CACHE": "off", "JAX_ENABLE_COMPILATION_CACHE": "false"}
ONE_THREAD = dict.fromkeys(contenders.THREAD_VARIABLES, "1")


def session(scenario: int, way: str, cache: str, *, more: bool = False) -> dict:
    """`way` is a value of JAXMM_COMPILE, or "jit". It needs a process that has not imported JAX."""
    timing.pin(1)
    os.environ |= NO_CACHE | {"JAXMM_CACHE": cache, "JAXMM_COMPILE": way.replace("jit", "auto")}
    X, y, *_ = sample(scenario, FIRST_SEED)
    result = {"imports": timing.seconds(lambda: importlib.import_module("jaxmm"))}
    import jax

    import jaxmm

    warnings.simplefilter("ignore", jaxmm.FitWarning)
    estimator = jax.jit(jaxmm.mm_lasso) if way == "jit" else jaxmm.mm_lasso
    result["first"] = timing.seconds(lambda: jax.block_until_ready(estimator(X, y)))
    result["peak_bytes"] = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    result["warm"] = timing.median_seconds(lambda: jax.block_until_ready(estimator(X, y)))
    if more:
        result["six steps"] = sum(map(timing.seconds, six_steps(X, y)))
    return result


def six_steps(X: np.ndarray, y: np.ndarray) -> list:
    """What a user might try next. Each needs a program that the first call did not."""
    from sklearn.model_selection import cross_val_predict

    import jaxmm
    from jaxmm.sklearn import MMLasso

    return [
        lambda: jaxmm.adaptive_mm_lasso(X, y),
        lambda: jaxmm.s_lasso(X, y),
        lambda: jaxmm.mm_lasso(X, y, standardize=False),
        lambda: jaxmm.clean_cells(X),
        lambda: cross_val_predict(MMLasso(), X, y),
        lambda: jaxmm.fit_many(jaxmm.mm_lasso, X, y[:, None] + 3 * X[:, :4], progress=False),
    ]


def readmes_report() -> float:
    """The seconds of a whole process that writes the README's report, with an empty cache."""
    root = Path(__file__).parents[2]
    blocks = re.findall(r"```python\n(.*?)```", (root / "README.md").read_text("utf-8"), re.S)
    [code] = (block for block in blocks if "to_html" in block)
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(root / "examples", Path(folder, "examples"))
        variables = os.environ | {"JAXMM_CACHE": folder, "PYTHONPATH": str(root)}
        run = functools.partial(subprocess.run, cwd=folder, env=variables, check=True)
        return timing.seconds(lambda: run([sys.executable, "-c", code]))


def one_round() -> dict:
    with tempfile.TemporaryDirectory() as wide, tempfile.TemporaryDirectory() as tall:
        sessions = {
            "first ever": functools.partial(session, 4, "auto", wide, more=True),
            "a later process": functools.partial(session, 4, "auto", wide, more=True),
            "compiled": functools.partial(session, 4, "always", wide),
            "compiled, a later process": functools.partial(session, 4, "always", wide),
            "jax.jit": functools.partial(session, 4, "jit", "off"),
            "Scenario 3, first ever": functools.partial(session, 3, "auto", tall),
        }
        results = {label: timing.in_new_process(call) for label, call in sessions.items()}
    results["The README's report, with all imports"] = {"first": readmes_report()}
    peer = contenders.run("mmlasso", *sample(3, FIRST_SEED)[:2], once=True)
    if "first" in peer:
        results["Scenario 3, mmlasso"] = {key: peer[key] for key in ("first", "peak_bytes")}
    return results


def measure(rounds: int) -> dict:
    os.environ |= ONE_THREAD
    runs = [one_round() for _ in range(rounds)]
    return {
        label: {key: statistics.median(run[label][key] for run in runs) for key in figures}
        for label, figures in runs[0].items()
    }


def report(results: dict) -> None:
    columns = "imports", "first", "six steps", "warm"
    for platform, runs in results.items():
        rows = [
            [
                label,
                *(duration(x[key]) if key in x else "" for key in columns),
                contenders.memory(x) if "peak_bytes" in x else "",
            ]
            for label, x in runs.items()
        ]
        ours, jit = runs["first ever"], runs["jax.jit"]["first"]
        note = (
            f"The first call takes 1/{rounded(jit / ours['first'])} of the time of `jax.jit`'s, and"
            f" the six steps {rounded(ours['six steps'] / jit)} of it."
        )
        if peer := runs.get("Scenario 3, mmlasso"):
            share = runs["Scenario 3, first ever"]["first"] / peer["first"]
            note += f" In Scenario 3 it takes {rounded(share)} of mmlasso's time."
        header = ["", "Imports", "First call", "Six more steps", "Warm", "Memory of the first call"]
        print_table(f"`mm_lasso` in a new process, {platform}", header, rows, note)


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--rounds", type=positive, default=3, help="runs to take the median of")
    args = parser.parse_args()
    path = args.results / "startup.json"
    if not args.report:
        timing.pin(1)
        platform = f"jax {importlib.metadata.version('jax')} on {timing.processor()}"
        save(path, load(path) | {platform: measure(args.rounds)})
    report(load(path, required=True))


if __name__ == "__main__":
    main()
