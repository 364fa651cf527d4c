"""The solver loop at glass size against the machine's matrix-product rate, and a GPU estimate."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxmm
from jaxmm._fitting.penalized import spread_starts
from jaxmm._fitting.preparation import prepare
from jaxmm._fitting.request import Model
from jaxmm._fitting.standardize import standardize
from jaxmm._inputs import checks
from jaxmm._solvers.descent import STEPS_PER_REWEIGHTING, Effort, descend
from jaxmm._solvers.problem import factorize
from jaxmm._solvers.starts import ridge_starts
from jaxmm._tuning.search import fold_lams

from . import timing
from .datasets import add_data_argument, read_spectra
from .reporting import command_line, duration, load, print_table, rounded, save, verdict

TIMED_STEPS = 120
# An A100's data sheet (float32 without tensor cores), and round figures for its launches.
GPU_FLOPS, GPU_BANDWIDTH, LAUNCH_SECONDS, KERNELS_PER_STEP = 19.5e12, 1.555e12, 5e-6, 15


def warm_seconds(function, *arguments) -> float:
    jax.block_until_ready(function(*arguments))
    return timing.median_seconds(lambda: jax.block_until_ready(function(*arguments)), least=7)


def step_cost(lanes: int, n: int, k: int) -> tuple[float, float]:
    """FLOPs in matrix products, and bytes moved if nothing stays in a cache, for one step."""
    rank = min(n, k)
    matrices = 2 * rank * (n + k) + n * k / STEPS_PER_REWEIGHTING
    # About ten passes over each of the lanes' three arrays, between the products.
    return 2 * lanes * matrices, 4 * (matrices + 10 * lanes * (n + k + rank))


def measure(X: np.ndarray, y: np.ndarray) -> dict:
    settings, arguments = checks.check_call(Model("mm_lasso", "mm"), X, y)
    fit, data = jaxmm.mm_lasso(X, y), jax.jit(standardize, static_argnums=1)(arguments, settings)
    task = jax.jit(prepare, static_argnums=0)(settings, arguments, data).task
    find_starts = jax.jit(ridge_starts)
    ridges, _ = find_starts(task.problem, task.basis, task.rows)
    starts = spread_starts(task, ridges, len(fit.path.lams))
    lams, scale = (
        fold_lams(task, fit.path.lams * data.units.y_scale),
        fit.scale / data.units.y_scale,
    )
    loop = jax.jit(functools.partial(descend, effort=Effort(0.0, TIMED_STEPS, True)))
    steps = int(loop(task, lams, scale, starts).n_steps)

    square = jnp.ones((1024, 1024), "float32")
    product = jax.jit(functools.partial(jnp.matmul, precision="highest"))
    flops, traffic = step_cost(lams.size, *task.problem.design.shape)
    return {
        "peak": 2 * 1024**3 / warm_seconds(product, square, square),
        "step": warm_seconds(loop, task, lams, scale, starts) / steps,
        "factorisation": warm_seconds(jax.jit(factorize), task.problem),
        "starts": warm_seconds(find_starts, task.problem, task.basis, task.rows),
        "fit": warm_seconds(jaxmm.mm_lasso, X, y),
        "n_iter": int(fit.n_iter),
        "lanes": lams.size,
        "flops": flops,
        "bytes": traffic,
        "platform": timing.jax_platform(),
    }


def report(result: dict) -> None:
    rate, steps = result["flops"] / result["step"], result["n_iter"]
    share = rate / result["peak"]
    rates = [f"{rounded(x / 1e9)} GFLOP/s" for x in (result["peak"], rate)]
    print_table(
        "The solver loop on glass",
        ["1024×1024 product", f"Solver loop, {result['lanes']} lanes", "Share (goal 50%)"],
        [[*rates, f"{share:.0%} ({verdict(share >= 0.5)})"]],
        f"Only the loop's matrix products count as FLOPs. {result['platform']}.",
    )
    parts = [steps * result["step"], result["factorisation"], result["starts"]]
    print_table(
        "Where the time of `mm_lasso` on glass goes",
        ["Whole fit", f"{steps} solver steps", "Factorisation", "Starts", "The rest"],
        [[duration(x) for x in (result["fit"], *parts, max(result["fit"] - sum(parts), 0))]],
        "The parts are timed apart, and Newton steps are counted as solver steps.",
    )
    flops, traffic = steps * result["flops"], steps * result["bytes"]
    alone = steps * KERNELS_PER_STEP * LAUNCH_SECONDS
    batched = max(flops / GPU_FLOPS, traffic / GPU_BANDWIDTH)
    work = [steps, rounded(flops / 1e9), rounded(traffic / 1e9)]
    print_table(
        "On a GPU",
        ["Sequential steps", "GFLOP", "GB moved", "Estimate, alone", "Estimate, in a batch"],
        [[*work, duration(alone), duration(batched)]],
        "The times are an estimate for an A100, not a measurement: jaxmm has not been run on a "
        "GPU. They cover that fit's solver steps, without the factorisation and the starts. "
        f"Alone, a fit waits on about {KERNELS_PER_STEP} launches a step, of "
        f"{LAUNCH_SECONDS * 1e6:g} µs each. In a batch it can at best reach the data sheet's "
        f"{GPU_FLOPS / 1e12:g} TFLOP/s or {GPU_BANDWIDTH / 1e12:.2f} TB/s, whichever binds.",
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
