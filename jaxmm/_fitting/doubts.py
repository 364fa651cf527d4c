"""The doubts that a fit's residuals raise, in the sample and out of it."""

import jax.numpy as jnp
from jax import Array

from jaxmm._core import rho
from jaxmm._core.arrays import indicator, totals
from jaxmm._doubts import Doubt
from jaxmm._solvers.problem import Problem, Task
from jaxmm._starts.stepwise import DISAGREEMENT
from jaxmm._tuning.search import Sweep

# Even Cauchy errors leave only an eighth of the rows beyond 3 scales.
_FAR, _MOST_FAR = 3.0, 0.25
# Residuals are usually smaller than a scale that comes from held-out rows, and never this large.
_POOR = 1.5
# Uneven noise is a correlation that is neither chance nor slight, and it matters if rows are lost.
_SIGNIFICANT, _WEAKEST, _FEW = 3.5, 0.2, 0.01
_C = rho.constant_for_breakdown(0.5)


def flag(doubt: Doubt, holds: Array) -> Array:
    return jnp.where(holds, jnp.int32(doubt), jnp.int32(0))


def doubts_of_search(task: Task, found: Sweep, proven: Array | float) -> Array:
    """`proven` is a scale that a sparse start has kept on held-out rows."""
    beaten = jnp.min(found.validation.scale) > DISAGREEMENT * proven
    # A ridge is not meant to be sparse, nor a fit that takes in a minority to be the tightest.
    return flag(Doubt.SPARSER_FIT, beaten & task.penalty.selects & ~jnp.any(task.minority))


def doubts_of_residuals(problem: Problem, r: Array, scale: Array) -> Array:
    t, rows = jnp.where(problem.rows, jnp.abs(r) / scale, 0), problem.rows
    far = t > _FAR
    n, n_far, n_near, spent = totals(
        *(indicator(x, r) for x in (rows, far, far & (t < 2 * _FAR))), rho.rho(t / _POOR, _C)
    )
    poor = 2 * spent > n  # the M-scale of t is above _POOR
    uneven = (n_near >= jnp.maximum(2, _FEW * n)) & _is_uneven(t, problem.y - r, rows & ~far)
    many = flag(Doubt.MANY_OUTLIERS, n_far > _MOST_FAR * n)
    return (many | flag(Doubt.POOR_FIT, poor) | flag(Doubt.UNEVEN_NOISE, uneven))[0]


def _is_uneven(t: Array, fitted: Array, rows: Array) -> Array:
    """Whether the sizes `t` of the residuals follow the fitted values, or their size."""
    f = jnp.clip(fitted, -_FAR, _FAR)
    f, t = (jnp.where(rows[None], x, 0) for x in (jnp.stack([f, jnp.abs(f)]), t[None]))
    n, sum_f, sum_t, ff, tt, ft = totals(indicator(rows[None], t), f, t, f * f, t * t, f * t)
    spreads = jnp.maximum(n * ff - sum_f**2, 1e-3 * n**2) * jnp.maximum(n * tt - sum_t**2, 1e-3)
    squared_correlation = jnp.square(n * ft - sum_f * sum_t) / spreads
    return jnp.any(squared_correlation > jnp.maximum(_WEAKEST**2, _SIGNIFICANT**2 / n))
