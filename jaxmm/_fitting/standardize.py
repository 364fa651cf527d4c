"""Median/MAD standardisation. X never meets y here, so a `vmap` over y does X's part once."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmm._core.arrays import dot, epsilon, saturate
from jaxmm._core.batching import in_turn_on_cpu
from jaxmm._core.quantiles import count, median
from jaxmm._fitting.request import Arguments, Settings
from jaxmm._fitting.spreads import column_spreads, spread
from jaxmm._solvers.basis import Basis, factorize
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
    basis: Basis
    units: Units
    column_scales: Array  # what the penalty divides each column by; differentiable
    live: Array  # (k,), the columns of the design that are not all 0
    sentinel_rows: Array
    tied: Array  # more than half of y is one value


def standardize(arguments: Arguments, settings: Settings) -> Standardized:
    rows, intercept = arguments.mask, float(settings.fit_intercept)
    X = jnp.where(rows[:, None] & jnp.isfinite(arguments.X.values), arguments.X.values, 0)
    medians = median(X, rows[:, None], axis=0)[0]
    deviations = jnp.abs(saturate(X - medians[None]))
    columns = column_spreads(deviations, rows, arguments.controls.sentinel_cutoff)
    spreads = columns.spreads
    if not settings.fit_intercept:  # a constant column is then a predictor like any other
        spreads = jnp.where(spreads > 0, spreads, jnp.abs(medians))
    # A long intercept column is all but unpenalised in the starts, and unhindered in ADMM.
    long = 3 * jnp.sqrt(jnp.maximum(count(spreads > 0)[0], 1).astype(X.dtype)) * intercept
    spreads = jnp.where(spreads > 0, spreads, 1)

    y = jnp.where(rows, arguments.y.values, 0)
    y_centre = median(lax.stop_gradient(y), rows)[0] * intercept
    y_scale, tied = spread(jnp.abs(saturate(lax.stop_gradient(y) - y_centre)), rows)
    y_scale = jnp.where(y_scale > 0, y_scale, 1)
    x_scales = spreads * columns.peakedness
    units = lax.stop_gradient(Units(medians * intercept, x_scales, y_centre, y_scale, long))

    # A sentinel's row becomes an outlier in y alone, just as if it had moved infinitely far.
    ordinary = rows & ~columns.sentinel_rows
    slopes = (X - units.x_centres[None]) / units.x_scales[None]
    design = jnp.column_stack([jnp.broadcast_to(long, y.shape), slopes])
    design = jnp.where(ordinary[:, None], design, 0)
    response = jnp.clip((y - y_centre) / y_scale, -_FAR, _FAR)
    response = jnp.where(ordinary, response, _FAR * rows.astype(y.dtype))
    floor = epsilon(X) ** (2 / 3) + epsilon(X) * jnp.abs(y_centre) / y_scale
    trivial = jnp.all(~ordinary | (response == 0))
    problem = Problem(design, response, rows, ordinary & columns.rare_rows, floor, trivial)
    basis = in_turn_on_cpu(factorize)(lax.stop_gradient(design), rows)
    column_scales = spreads if settings.standardize else jnp.ones_like(spreads)
    live = jnp.any(design != 0, axis=0)
    return Standardized(problem, basis, units, column_scales, live, columns.sentinel_rows, tied)
