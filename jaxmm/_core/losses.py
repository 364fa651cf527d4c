"""Losses of a residual vector. The solvers see one only through its `Expansion`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmm._core import rho, scales
from jaxmm._core.arrays import total
from jaxmm._core.quantiles import count, kth_smallest

_TIGHTENING = 0.4  # takes the default c₁ to the M-scale's constant
_TIGHT_CURVATURE = 1.46  # and multiplies E ψ′ at the normal by this, which λ must not feel


class Expansion(NamedTuple):
    """A loss around the residuals r, whose gradient there is stiffness · weights · r.

    Per-lane numbers keep a last axis of length 1.
    """

    value: Array
    stiffness: Array
    weights: Array  # from 0 to 1; a quadratic with these lies above the loss
    curvatures: Array  # second derivatives, over the stiffness
    scale: Array
    merit: Array  # the value by which local minima are ranked


class MLoss(NamedTuple):
    """Σ ρ(rᵢ/s) at a given scale s: the loss of the MM-estimators."""

    c: Array

    def expand(self, r: Array, rows: Array, scale: Array) -> Expansion:
        scale = jnp.broadcast_to(scale, (*r.shape[:-1], 1))
        t = jnp.where(rows, r / scale, self.c)
        value = total(jnp.where(rows, rho.rho(t, self.c), 0))
        stiffness = 6 / jnp.square(self.c * scale)
        weights, curvatures = rho.weight(t, self.c), rho.curvature(t, self.c)
        # An efficient ρ often prefers the minimum that bends towards a cluster of leverage points.
        # The tight ρ of the S-estimators does so far less.
        merit = total(jnp.where(rows, rho.rho(t, _TIGHTENING * self.c), 0)) / _TIGHT_CURVATURE
        return Expansion(value, stiffness, weights, curvatures, scale, merit)


class SLoss(NamedTuple):
    """n s²(r) for the M-scale s: the loss of the S-estimators. `scale` is only a first guess."""

    b: Array
    c: Array
    floor: Array  # keeps an exact fit from dividing by 0

    def expand(self, r: Array, rows: Array, scale: Array) -> Expansion:
        n = total(rows.astype(r.dtype))
        s = scales.m_scale(r, rows, self.b, self.c, lax.stop_gradient(scale))
        scale = jnp.maximum(s, self.floor)
        t = jnp.where(rows, jnp.clip(r / scale, -self.c, self.c), self.c)
        weights = rho.weight(t, self.c)
        stiffness = 2 * n / jnp.maximum(total(weights * t**2), 1e-4 * n)
        value = n * s**2
        return Expansion(value, stiffness, weights, rho.curvature(t, self.c), scale, value)


def kept_rows(rows: Array, keep: Array) -> Array:
    """h = ⌊(n + 1)·keep⌋, between 1 and n."""
    n = count(rows).astype(keep.dtype)
    # The nudge keeps a product such as 0.7 · 10 from rounding down to 6.
    return jnp.maximum(jnp.minimum(jnp.floor((n + 1) * keep * (1 + 3e-7)), n), 1)


class TrimmedLoss(NamedTuple):
    """The sum of the `kept_rows` smallest squared residuals."""

    keep: Array
    floor: Array

    def expand(self, r: Array, rows: Array, scale: Array) -> Expansion:
        h, size = kept_rows(rows, self.keep), jnp.abs(r)
        cut = kth_smallest(size, rows, h.astype(jnp.int32) - 1)
        below = (rows & (size < cut)).astype(r.dtype)
        tied = (rows & (size == cut)).astype(r.dtype)
        weights = below + tied * (h - total(below)) / jnp.maximum(total(tied), 1)
        value = total(weights * jnp.square(jnp.minimum(size, cut)))
        scale = jnp.maximum(jnp.sqrt(lax.stop_gradient(value) / h), self.floor)
        return Expansion(value, jnp.full_like(value, 2), weights, weights, scale, value)


class SquaredLoss(NamedTuple):
    """Σ rᵢ² over the `trusted` rows: the reweighting step of sparse LTS."""

    trusted: Array

    def expand(self, r: Array, rows: Array, scale: Array) -> Expansion:
        weights = (rows & jnp.broadcast_to(self.trusted, r.shape)).astype(r.dtype)
        value = total(jnp.square(weights * r))
        scale = jnp.broadcast_to(scale, value.shape)
        return Expansion(value, jnp.full_like(value, 2), weights, weights, scale, value)


Loss = MLoss | SLoss | TrimmedLoss | SquaredLoss
