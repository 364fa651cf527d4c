"""The doubts that a fit's residuals raise, in the sample and out of it."""

import jax.numpy as jnp
from jax import Array

from jaxmm._core import rho
from jaxmm._core.arrays import indicator, totals, weigh
from jaxmm._core.families import HALF
from jaxmm._doubts import Doubt
from jaxmm._solvers.objective import Objective
from jaxmm._solvers.problem import Problem, Task
from jaxmm._starts.stepwise import DISAGREEMENT
from jaxmm._tuning.search import Sweep

# Even Cauchy errors leave only an eighth of the rows beyond 3 scales.
_FAR, _MOST_FAR = 3.0, 0.25
# Residuals are usually smaller than a scale that comes from held-out rows, and never this large.
_POOR = 1.5
# Errors this near the spread of y leave bad rows nothing to stand out from.
_WEAK = 0.75
# Uneven noise is a correlation that is neither chance nor slight, and it matters if rows are lost.
_SIGNIFICANT, _WEAKEST, _FEW = 3.5, 0.2, 0.01


def flag(doubt: Doubt, holds: Array) -> Array:
    return jnp.where(holds, jnp.int32(doubt), jnp.int32(0))


def doubts_of_search(task: Task, found: Sweep, proven: Array | float) -> Array:
    """`proven` is a scale that a sparse start has kept on held-out rows."""
    scale, null = jnp.min(found.validation.scale), found.validation.scale[0]
    # A ridge is not meant to be sparse, nor a fit that takes in a minority to be the tightest.
    beaten = (scale > DISAGREEMENT * proven) & task.penalty.selects
    # The MAD of y is 1. An M-scale has a relative error near 1/√n, and is given two of them.
    least = scale * (1 - 2 / jnp.sqrt(jnp.maximum(task.basis.n_rows, 1)))
    weak = least > _WEAK * jnp.maximum(null, 1)
    doubts = flag(Doubt.SPARSER_FIT, beaten) | flag(Doubt.WEAK_FIT, weak)
    return jnp.where(jnp.any(task.minority), 0, doubts)


def doubts_of_lowest(objective: Objective, robust: Array, lowest: Array) -> Array:
    """Whether one of the two minima keeps a row that the other plainly rejects."""
    problem = objective.problem
    before, now = (jnp.abs(problem.residuals(coefs)) for coefs in (robust, lowest))
    # An in-sample scale is too small on wide data, where the objective's comes from held-out rows.
    far = _FAR * jnp.maximum(objective.scale, objective.expand(before).scale)
    disputed = (jnp.minimum(before, now) < far) & (jnp.abs(before - now) > far)
    return flag(Doubt.OTHER_MINIMUM, jnp.any(problem.rows & disputed))


def doubts_of_residuals(problem: Problem, voters: Array, r: Array, scale: Array) -> Array:
    t, rows = jnp.where(problem.rows, jnp.abs(r) / scale, 0), problem.rows
    far = t > _FAR
    sets = (indicator(problem.counted(x), r) for x in (rows, far, far & (t < 2 * _FAR)))
    excess = weigh(problem.counted(voters), 2 * rho.rho(t / _POOR, HALF) - 1)
    n, n_far, n_near, excess = totals(*sets, excess)
    poor = excess > 0  # the voters' M-scale of t is above _POOR
    follows = _is_uneven(t, problem.with_noise(problem.y - r), problem.counted(rows & ~far))
    uneven = (n_near >= jnp.maximum(2, _FEW * n)) & follows
    many = flag(Doubt.MANY_OUTLIERS, n_far > _MOST_FAR * n)
    return (many | flag(Doubt.POOR_FIT, poor) | flag(Doubt.UNEVEN_NOISE, uneven))[0]


def _is_uneven(t: Array, fitted: Array, rows: Array) -> Array:
    """Whether the sizes `t` of the residuals follow the fitted values, or their size."""
    f = jnp.clip(fitted, -_FAR, _FAR)
    f, t = jnp.stack([f, jnp.abs(f)]), t[None]
    terms = jnp.ones_like(t), f, t, f * f, t * t, f * t
    n, sum_f, sum_t, ff, tt, ft = totals(*(weigh(rows[None], x) for x in terms))
    spreads = jnp.maximum(n * ff - sum_f**2, 1e-3 * n**2) * jnp.maximum(n * tt - sum_t**2, 1e-3)
    squared_correlation = jnp.square(n * ft - sum_f * sum_t) / spreads
    return jnp.any(squared_correlation > jnp.maximum(_WEAKEST**2, _SIGNIFICANT**2 / n))
