"""Whether rows follow on from their neighbours, so that random folds flatter a fit."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxmm._core import scales
from jaxmm._core.arrays import divide, dot, indicator, pick, totals
from jaxmm._core.partitions import packed, positions
from jaxmm._core.quantiles import count
from jaxmm._core.shapes import ByRow, Flag, Leaders, RowMask
from jaxmm._engine.problem.basis import Basis
from jaxmm._engine.problem.constants import SHARED
from jaxmm._engine.problem.task import Problem
from jaxmm._engine.report.constants import REPORTING


def are_dependent(
    problem: Problem, basis: Basis, held_out: ByRow, good: RowMask, leaders: Leaders
) -> Flag:
    """`held_out` is in scales. Of a run of copies, which have one of the `leaders`, one row counts.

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
