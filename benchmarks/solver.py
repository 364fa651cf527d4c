"""The solver loop at glass size against the machine's matrix-product rate."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxmm
from jaxmm._fitting.preparation import prepare
from jaxmm._fitting.request import MM_LASSO
from jaxmm._fitting.standardize import standardize
from jaxmm._fitting.start import deal, find_starts, robust_starts
from jaxmm._inputs import checks
from jaxmm._solvers.basis import factorize
from jaxmm._solvers.descent import STEPS_PER_REWEIGHTING, Effort, descend
from jaxmm._tuning.search import fold_lams

from . import timing
from .datasets import add_data_argument, read_spectra
from .reporting import command_line, duration, load, print_table, rounded, save

TIMED_STEPS = 120


def warm_seconds(function, *arguments) -> float:
    jax.block_until_ready(function(*arguments))
    return timing.median_seconds(lambda: jax.block_until_ready(function(*arguments)), least=7)


def step_flops(lanes: int, n: int, k: int) -> float:
    """Those of one step's matrix products."""
    return 2 * lanes * (2 * min(n, k) * (n + k) + n * k / STEPS_PER_REWEIGHTING)


def measure(X: np.ndarray, y: np.ndarray) -> dict:
    settings, arguments = checks.check_call(MM_LASSO, X, y)
    fit, data = jaxmm.mm_lasso(X, y), jax.jit(standardize, static_argnums=1)(arguments, settings)
    task = jax.jit(prepare, static_argnums=0)(settings, arguments, data).task
    starting = jax.jit(find_starts)
    starts = deal(task, robust_starts(task, starting(task)), len(fit.path.lams))
    lams, scale = (
        fold_lams(task, fit.path.lams * data.units.y_scale),
        fit.scale / data.units.y_scale,
    )
    loop = jax.jit(functools.partial(descend, effort=Effort(0.0, TIMED_STEPS, True)))
    steps = int(loop(task, lams, scale, starts).n_steps)

    square = jnp.ones((1024, 1024), "float32")
    product = jax.jit(functools.partial(jnp.matmul, precision="highest"))
    return {
        "peak": 2 * 1024**3 / warm_seconds(product, square, square),
        "step": warm_seconds(loop, task, lams, scale, starts) / steps,
        "factorisation": warm_seconds(jax.jit(factorize), task.problem.design, task.problem.rows),
        "starts": warm_seconds(starting, task),
        "fit": warm_seconds(jaxmm.mm_lasso, X, y),
        "n_iter": int(fit.n_iter),
        "lanes": lams.size,
        "flops": step_flops(lams.size, *task.problem.design.shape),
        "platform": timing.jax_platform(),
    }


def report(result: dict) -> None:
    rate, steps = result["flops"] / result["step"], result["n_iter"]
    share = rate / result["peak"]
    rates = [f"{rounded(x / 1e9)} GFLOP/s" for x in (result["peak"], rate)]
    print_table(
        "The solver loop on glass",
        ["1024×1024 product", f"Solver loop, {result['lanes']} lanes", "Share"],
        [[*rates, f"{share:.0%}"]],
        f"Only the loop's matrix products count as FLOPs. {result['platform']}.",
    )
    parts = [steps * result["step"], result["factorisation"], result["starts"]]
    print_table(
        "Where the time of `mm_lasso` on glass goes",
        ["Whole fit", f"{steps} solver steps", "Factorisation", "Starts", "The rest"],
        [[duration(x) for x in (result["fit"], *parts, max(result["fit"] - sum(parts), 0))]],
        "The parts are timed apart, and Newton steps are counted as solver steps.",
    )


def main() -> None:
    parser = command_line(__doc__)
    add_data_argument(parser)
    args = parser.parse_args()
    timing.pin(1)
    path = args.results / "solver.json"
    if not args.report:
        save(path, measure(*map(np.float32, read_spectra("glass", args.data))))
    report(load(path, required=True))


if __name__ == "__main__":
    main()
