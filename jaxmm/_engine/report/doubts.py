"""The doubts that a fit's residuals raise."""

import jax.numpy as jnp

from jaxmm._core import rho
from jaxmm._core.arrays import indicator, totals, weigh
from jaxmm._core.families import HALF
from jaxmm._core.shapes import ByRow, Counts, Flag, Integer, RowMask, Scalar
from jaxmm._engine.problem.constants import SHARED
from jaxmm._engine.problem.flags import flag
from jaxmm._engine.problem.task import Problem
from jaxmm._engine.report.constants import REPORTING
from jaxmm._records.doubts import Doubt


def doubts_of_residuals(problem: Problem, voters: RowMask, r: ByRow, scale: Scalar) -> Integer:
    t, rows = jnp.where(problem.rows, jnp.abs(r) / scale, 0), problem.rows
    far = t > SHARED.rejection
    sets = (indicator(problem.counted(x), r) for x in (rows, far, far & (t < 2 * SHARED.rejection)))
    excess = weigh(problem.counted(voters), 2 * rho.rho(t / REPORTING.poor, HALF) - 1)
    n, n_far, n_near, excess = totals(*sets, excess)
    poor = excess > 0  # the voters' M-scale of t is above that
    follows = _is_uneven(t, problem.with_noise(problem.y - r), problem.counted(rows & ~far))
    uneven = (n_near >= jnp.maximum(2, REPORTING.uneven_loss * n)) & follows
    many = flag(Doubt.MANY_OUTLIERS, n_far > REPORTING.many_outliers * n)
    return (many | flag(Doubt.POOR_FIT, poor) | flag(Doubt.UNEVEN_NOISE, uneven))[0]


def _is_uneven(t: ByRow, fitted: ByRow, rows: Counts) -> Flag:
    """Whether the sizes `t` of the residuals follow the fitted values, or their size."""
    f = jnp.clip(fitted, -SHARED.rejection, SHARED.rejection)
    f, t = jnp.stack([f, jnp.abs(f)]), t[None]
    terms = jnp.ones_like(t), f, t, f * f, t * t, f * t
    n, sum_f, sum_t, ff, tt, ft = totals(*(weigh(rows[None], x) for x in terms))
    spreads = jnp.maximum(n * ff - sum_f**2, 1e-3 * n**2) * jnp.maximum(n * tt - sum_t**2, 1e-3)
    squared_correlation = jnp.square(n * ft - sum_f * sum_t) / spreads
    return jnp.any(
        squared_correlation > jnp.maximum(REPORTING.uneven**2, REPORTING.uneven_errors**2 / n)
    )
