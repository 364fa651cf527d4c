"""Median/MAD standardisation, with sentinels set aside."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmm._core.arrays import divide, dot, epsilon, saturate
from jaxmm._core.quantiles import count, median
from jaxmm._core.scales import NORMAL_QUARTILE
from jaxmm._fitting.request import Arguments, Settings
from jaxmm._solvers.problem import Problem

# A standardised y this large is an outlier to any fit, and can still be squared.
_FAR = 1e15


class Units(NamedTuple):
    """The map between the user's units and the standardised problem. It has no derivative."""

    x_centres: Array
    x_scales: Array
    y_centre: Array
    y_scale: Array
    intercept_column: Array

    def to_user(self, coefs: Array) -> tuple[Array, Array]:
        """The prediction at `x_centres`, and the slopes, for coefs (..., k)."""
        level = self.y_centre + self.y_scale * self.intercept_column * coefs[..., 0]
        per_unit = jnp.broadcast_to(self.y_scale / self.x_scales, coefs[..., 1:].shape)
        return level, jnp.where(coefs[..., 1:] == 0, 0, coefs[..., 1:] * per_unit)

    def from_user(self, intercept: Array, slopes: Array) -> Array:
        level = intercept + dot(slopes, self.x_centres) - self.y_centre
        first = level / self.y_scale / jnp.maximum(self.intercept_column, 1)
        return jnp.append(first, slopes * self.x_scales / self.y_scale)


class Standardized(NamedTuple):
    problem: Problem
    units: Units
    column_scales: Array  # what the penalty divides each column by; differentiable
    live: Array  # (k,), the columns of the design that are not all 0
    sentinel_rows: Array
    tied: Array  # more than half of y is one value


def standardize(arguments: Arguments, settings: Settings) -> Standardized:
    rows = arguments.mask
    X = jnp.where(rows[:, None] & jnp.isfinite(arguments.X.values), arguments.X.values, 0)
    y = jnp.where(rows, arguments.y.values, 0)

    # y goes along as one more column, since each selection of medians is slow to compile.
    cells = jnp.column_stack([X, lax.stop_gradient(y)])
    medians = median(cells, rows[:, None], axis=0)[0]
    centres = medians * float(settings.fit_intercept)
    deviations = jnp.abs(saturate(cells - jnp.append(medians[:-1], centres[-1])[None]))
    spreads, tied, sentinel_rows = _spreads(deviations, rows, settings.options.sentinel_cutoff)
    if not settings.fit_intercept:  # a constant column is then a predictor like any other
        spreads = jnp.where(spreads > 0, spreads, jnp.abs(medians))
    n_live = jnp.maximum(count(spreads[:-1] > 0)[0], 1).astype(X.dtype)
    spreads = jnp.where(spreads > 0, spreads, 1)
    x_centres, x_scales, y_centre, y_scale = centres[:-1], spreads[:-1], centres[-1], spreads[-1]
    y_centre, y_scale = lax.stop_gradient((y_centre, y_scale))
    # A long intercept column is all but unpenalised in the starts, and unhindered in ADMM.
    long = 3 * jnp.sqrt(n_live) * float(settings.fit_intercept)
    units = lax.stop_gradient(Units(x_centres, x_scales, y_centre, y_scale, long))

    # A sentinel's row becomes an outlier in y alone, just as if it had moved infinitely far.
    ordinary = rows & ~sentinel_rows
    slopes = (X - units.x_centres[None]) / units.x_scales[None]
    design = jnp.column_stack([jnp.broadcast_to(long, y.shape), slopes])
    design = jnp.where(ordinary[:, None], design, 0)
    response = jnp.clip((y - y_centre) / y_scale, -_FAR, _FAR)
    response = jnp.where(ordinary, response, _FAR * rows.astype(y.dtype))
    rare_rows = ordinary & jnp.any((tied[None] & (deviations > 0))[:, :-1], axis=1)
    floor = epsilon(X) ** (2 / 3) + epsilon(X) * jnp.abs(y_centre) / y_scale
    problem = Problem(
        design, response, rows, rare_rows, floor, jnp.all(~ordinary | (response == 0))
    )
    column_scales = x_scales if settings.standardize else jnp.ones_like(x_scales)
    live = jnp.any(design != 0, axis=0)
    return Standardized(problem, units, column_scales, live, sentinel_rows, tied[-1])


def _spreads(deviations: Array, rows: Array, cutoff: float) -> tuple[Array, Array, Array]:
    """Each column's scale, whether more than half of it is tied, and the rows with a sentinel in X.

    The scale is the normalised MAD. Where that is 0 it is a robust mean absolute deviation: the
    share of rows that deviate, times the median of their deviations.
    """
    dtype = deviations.dtype
    n = jnp.maximum(count(rows[:, None], axis=0), 1)
    deviating = rows[:, None] & (deviations > 0)
    tied = 2 * count(deviating, axis=0) < n

    def measure(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        suspect = state[1]
        pool = jnp.where(tied, deviating & ~suspect[:, None], rows[:, None])
        typical = median(deviations, pool, axis=0)
        share = count(pool, axis=0).astype(dtype) / n.astype(dtype)
        spreads = typical * jnp.where(tied, share * math.sqrt(math.pi / 2), 1 / NORMAL_QUARTILE)
        reach = jnp.max(divide(deviations, typical)[:, :-1], axis=1) * NORMAL_QUARTILE
        far = rows & (reach > cutoff)
        # If that many rows are far out, the columns are heavy-tailed, and only overflow matters.
        far = jnp.where(3 * count(far) > count(rows), rows & (reach > 1e3 * cutoff), far)
        return spreads[0], suspect | far

    # Sentinels can be most of what deviates in a tied column, so a second round leaves them out.
    start = jnp.zeros_like(deviations[0]), jnp.zeros_like(rows)
    spreads, sentinel_rows = lax.fori_loop(0, 2, measure, start)
    return spreads, tied[0], sentinel_rows
