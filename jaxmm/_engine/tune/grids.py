"""Grids of λ, from large to small. A *threshold* is a λ over the curvature of the loss."""

import functools
from typing import NamedTuple

import jax.numpy as jnp

from jaxmm._core.arrays import divide, dot, pick, total
from jaxmm._core.losses import Expansion
from jaxmm._core.penalties import costs, typical_cost
from jaxmm._core.shapes import ByLam, Flag, Integer, Scalar
from jaxmm._engine.problem.task import Lanes, Task, for_all_folds
from jaxmm._engine.starts.ridge import ridge_for_df
from jaxmm._engine.tune.constants import TUNING
from jaxmm._engine.tune.validation import Validation


class Grid(NamedTuple):
    lams: ByLam
    null: Scalar  # λ_max, or more
    curvature: Scalar


def noise_threshold(task: Task, scale: Scalar) -> Scalar:
    """That at which a typical column's penalty matches the noise in its score.

    The noise is s√n, and moves the coefficient by s/√n.
    """
    step = scale / jnp.sqrt(jnp.maximum(task.problem.n_rows, 1))
    return scale**2 / typical_cost(task.full_penalty, step)


def next_depth(
    task: Task, thresholds: ByLam, validation: Validation, best: Integer, extend: Flag
) -> Scalar:
    """The next grid ends below the `best` of `thresholds`, or where the fits interpolate."""
    centre = pick(thresholds, best)
    low = jnp.where(extend, centre / TUNING.grid_extension, centre / TUNING.grid_depth)
    least = jnp.max(jnp.where(validation.saturated & (thresholds <= centre), thresholds, 0))
    # With enough columns the residuals shrink in step with λ, which tells where that begins.
    foreseen = thresholds[-1] / jnp.maximum(validation.headroom[-1], 1) ** 3
    return jnp.maximum(low, jnp.maximum(least, jnp.where(task.fits_any_half, foreseen, 0)))


def lay(
    task: Task,
    lanes: Lanes,
    local: Expansion,
    scale: Scalar,
    depth: Scalar,
    wide: Flag,
    spacing: str,
) -> tuple[Grid, Scalar]:
    """A grid down to the threshold `depth`, and λ_max. `local` is the loss at the `lanes`.

    It begins above both λ_max and the noise. A strong signal's best λ lies beyond λ_max, where a
    bounded loss would sooner give up all the rows than pay the penalty.
    """
    penalty, size = task.penalty, lanes.coefs.shape[1]
    widest = TUNING.widest if penalty.selects and not penalty.dense else TUNING.widest**2
    curvature = local.curvature[0, size // 2, 0]
    largest = functools.partial(largest_lam, task, lanes, local)
    top = largest(zeroing=penalty.selects)
    noise = TUNING.grid_margin * curvature * noise_threshold(task, scale)
    high = null = jnp.maximum(top, noise)
    if penalty.selects and penalty.dense:  # a weak ℓ₁ term puts λ_max far above any useful λ
        high = jnp.minimum(null, jnp.maximum(largest(zeroing=False), noise))
    if spacing == "linear":  # down to nearly 0, where a wide problem would have no unique solution
        lams = high * jnp.linspace(1, 1 / TUNING.widest, size, dtype=high.dtype)
        return Grid(lams, null, curvature), top
    least_depth = jnp.where(wide, TUNING.grid_margin * high / widest, high / TUNING.narrowest)
    low = jnp.minimum(curvature * depth, least_depth)
    high = jnp.minimum(high, low * widest)
    lams = high * jnp.exp(jnp.linspace(0, 1, size, dtype=high.dtype) * jnp.log(low / high))
    return Grid(lams, null, curvature), top


def largest_lam(task: Task, lanes: Lanes, local: Expansion, *, zeroing: bool) -> Scalar:
    """λ_max: the null fit in lane 0 is stationary there, and no other lane of fold 0 beats it.

    A bounded loss needs both. When the signal is strong, most rows are outliers to the null fit,
    so its gradient is small although far better fits exist. Unless `zeroing`, it is a λ that
    shrinks nearly as far, which every penalty has.
    """
    X, penalty, weights = task.problem.design, task.full_penalty, local.weights[0, 0]
    penalised = penalty.allowed & (penalty.value(jnp.ones_like(X[0])) > 0)
    score = dot(weights * (task.problem.y - lanes.fitted[0, 0]), X)
    score = penalty.geometry.feasible(jnp.where(penalised, score, 0))
    if zeroing:
        size = penalty.geometry.magnitudes(score)
        step = divide(size, dot(weights, X**2))
        threshold = jnp.max(divide(size, penalty.as_elastic_net(step).l1))
    else:
        step = score * divide(jnp.sum(score**2), dot(weights, dot(X, score) ** 2))
        threshold = 5 * divide(dot(score, step), jnp.sum(costs(penalty, step)))
    sizes = total(costs(for_all_folds(penalty), lanes.coefs[:1, 1:])[0])
    rivals = jnp.max(divide(local.value[0, :1] - local.value[0, 1:], sizes))
    return 1.05 * jnp.maximum(local.curvature[0, 0, 0] * threshold, rivals)


def ridges(task: Task, size: int) -> ByLam:
    """Least-squares ridge penalties whose degrees of freedom rise evenly to min(p, n/2)."""
    basis = task.basis
    intercept = jnp.any(task.problem.design[:, 0] != 0).astype(basis.rank.dtype)
    most = jnp.maximum(jnp.minimum(basis.rank - intercept, task.problem.n_rows / 2), 1e-3)
    least = jnp.minimum(1, most / size)
    df = least + (most - least) * jnp.linspace(0, 1, size, dtype=most.dtype)
    return ridge_for_df(basis.spectrum, intercept + df)
