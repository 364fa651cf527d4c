"""The evidence for each doubt: in the search, in the residuals, and in the order of the rows."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxmm._core import rho, scales
from jaxmm._core.arrays import (
    ByRow,
    Counts,
    Flag,
    Integer,
    Leaders,
    RowMask,
    Scalar,
    divide,
    dot,
    indicator,
    pick,
    totals,
    weigh,
)
from jaxmm._core.rho import HALF
from jaxmm._core.rows import packed, positions
from jaxmm._core.scales import count
from jaxmm._engine.basis import Basis
from jaxmm._engine.constants import REPORTING, SELECTION, SHARED
from jaxmm._engine.problem import Problem, Task, flag
from jaxmm._engine.sweep import Sweep
from jaxmm._records.status import Doubt


def doubts_of_search(task: Task, found: Sweep, proven: Scalar) -> Integer:
    """Whether a sparse start predicted far better than the fit, or a constant nearly as well.

    `proven` is a scale that a sparse start has kept on held-out rows.
    """
    scale, null = found.least_scale, found.validation.scale[0]
    # A ridge is not meant to be sparse, nor a fit that takes in a minority to be the tightest.
    beaten = (scale > SELECTION.beaten * proven) & task.penalty.selects
    weak = is_weak(scale, jnp.maximum(null, 1), task.problem.n_rows)  # the MAD of y is 1
    doubts = flag(Doubt.SPARSER_FIT, beaten) | flag(Doubt.WEAK_FIT, weak)
    return jnp.where(jnp.any(task.minority), 0, doubts)


def is_weak(scale: Scalar, null: Scalar, n_rows: Scalar) -> Flag:
    """Whether a fit's `scale` is hardly below `null`, that of a constant.

    A scale has a relative error near 1/√n, and the fit gets the benefit of that much.
    """
    return scale * (1 - 1 / jnp.sqrt(jnp.maximum(n_rows, 1))) > SELECTION.weak * null


def misses_the_best(given: Sweep, automatic: Sweep) -> Flag:
    """Whether the automatic grid found a better λ beyond an end of the user's."""
    best = pick(automatic.lams, automatic.validation.leader)
    beyond = (best < jnp.min(given.lams)) | (best > jnp.max(given.lams))
    return beyond & (given.least_scale > SELECTION.missed * automatic.least_scale)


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


def are_dependent(
    problem: Problem, basis: Basis, held_out: ByRow, good: RowMask, leaders: Leaders
) -> Flag:
    """Whether rows resemble their neighbours, so that random folds flatter a fit.

    `held_out` is in scales. Of a run of copies, which have one of the `leaders`, one row counts.

    A drift shows in the serial correlation of the errors. But if many components of X drift too,
    the fit absorbs it with their help, and then only they show it.
    """
    before = pick(packed(good, len(good)), jnp.maximum(jnp.cumsum(good, dtype=jnp.int32) - 2, 0))
    rows = good & ((pick(leaders, before) != leaders) | (before == positions(good)))
    n = count(rows)[0].astype(held_out.dtype)
    both = jnp.stack([jnp.clip(held_out, -SHARED.rejection, SHARED.rejection), problem.y])
    errors, y = jnp.where(rows[None], both - scales.mean(both, rows[None]), 0)
    # Shrinkage ties the errors to y, by which the rows may simply be sorted.
    rest = errors - y * divide(dot(errors, y), dot(y, y))
    series = jnp.column_stack([errors, rest, basis.left])
    least = jnp.maximum(REPORTING.dependent, SHARED.chance / jnp.sqrt(jnp.maximum(n, 1)))
    serial = _serial_correlations(series, rows) > least
    live = positions(basis.spectrum) >= len(basis.spectrum) - basis.rank.astype(jnp.int32)
    n_smooth = jnp.sum(indicator(serial[2:] & live, n)) - 1  # less the intercept's
    return jnp.all(serial[:2]) | (n_smooth > jnp.maximum(REPORTING.smooth_share * n, 3))


def _serial_correlations(series: Float[Array, "n series"], rows: RowMask) -> Float[Array, "series"]:
    """Of each column with itself one of `rows` later."""
    used = positions(rows) < count(rows)
    own = jnp.where(used[:, None], pick(series, packed(rows, len(rows))), 0)
    later = jnp.pad(own[1:], ((0, 1), (0, 0)))
    return divide(*totals(own * later, jnp.square(own), axis=0))[0]
