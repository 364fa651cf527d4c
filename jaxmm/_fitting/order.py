"""Whether rows follow on from their neighbours, so that random folds flatter a fit."""

import jax.numpy as jnp
from jax import Array

from jaxmm._core import scales
from jaxmm._core.arrays import divide, dot, indicator, pick, totals
from jaxmm._core.partitions import positions
from jaxmm._core.quantiles import count
from jaxmm._solvers.basis import Basis
from jaxmm._solvers.problem import Problem

_SIGNIFICANT = 3.0  # over √n
_WEAKEST = 0.3
_SMOOTH_SHARE = 0.15  # of the rows; this many slow components can trace any drift
_FAR = 3.0  # scales


def are_dependent(
    problem: Problem, basis: Basis, held_out: Array, good: Array, leaders: Array
) -> Array:
    """`held_out` is in scales. Of a run of copies, which have one of the `leaders`, one row counts.

    A drift shows in the serial correlation of the errors. But if many components of X drift too,
    the fit absorbs it with their help, and then only they show it.
    """
    before = pick(_in_order(good), jnp.maximum(jnp.cumsum(good, dtype=jnp.int32) - 2, 0))
    rows = good & ((pick(leaders, before) != leaders) | (before == positions(good)))
    n = count(rows)[0].astype(held_out.dtype)
    errors, y = (jnp.where(rows, x, 0) for x in (jnp.clip(held_out, -_FAR, _FAR), problem.y))
    errors, y = (jnp.where(rows, x - scales.mean(x, rows), 0) for x in (errors, y))
    # Shrinkage ties the errors to y, by which the rows may simply be sorted.
    rest = errors - y * divide(dot(errors, y), dot(y, y))
    series = jnp.column_stack([errors, rest, basis.left])
    least = jnp.maximum(_WEAKEST, _SIGNIFICANT / jnp.sqrt(jnp.maximum(n, 1)))
    serial = _serial_correlations(series, rows) > least
    live = positions(basis.spectrum) >= len(basis.spectrum) - basis.rank.astype(jnp.int32)
    n_smooth = jnp.sum(indicator(serial[2:] & live, n)) - 1  # less the intercept's
    return jnp.all(serial[:2]) | (n_smooth > jnp.maximum(_SMOOTH_SHARE * n, _SIGNIFICANT))


def _in_order(rows: Array) -> Array:
    return jnp.nonzero(rows, size=len(rows))[0].astype(jnp.int32)


def _serial_correlations(series: Array, rows: Array) -> Array:
    """Of each column with itself one of `rows` later."""
    used = positions(rows) < count(rows)
    packed = jnp.where(used[:, None], pick(series, _in_order(rows)), 0)
    later = jnp.pad(packed[1:], ((0, 1), (0, 0)))
    return divide(*totals(packed * later, jnp.square(packed), axis=0))[0]
