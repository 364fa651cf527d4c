"""Losses of a residual vector. The solvers see one only through the methods of `Loss`."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmm._core import rho, scales
from jaxmm._core.arrays import divide, dot, indicator, total, totals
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


class Loss:
    """What a loss offers. Each is a pytree of its constants."""

    # The scale is given to the loss. If not, the loss finds its own, and has many more minima.
    fixed_scale: ClassVar[bool] = False
    # A minimum replaces another at a given λ if its objective is below this share of the other's.
    margin: ClassVar[float] = 1.0

    def expand(self, r: Array, rows: Array, scale: Array) -> Expansion:
        raise NotImplementedError

    def hessian_factors(
        self, X: Array, r: Array, local: Expansion, caution: Array
    ) -> tuple[Array, Array]:
        """Z and h of the Hessian Zᵀ diag(h) Z over the stiffness; that of IRLS at `caution` 1."""
        return X, local.curvatures + caution * (local.weights - local.curvatures)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MLoss(Loss):
    """Σ ρ(rᵢ/s) at a given scale s: the loss of the MM-estimators."""

    c: Array
    fixed_scale: ClassVar[bool] = True
    margin: ClassVar[float] = 0.999  # so that the fit at its tuned λ stays the tuned fit

    def expand(self, r: Array, rows: Array, scale: Array) -> Expansion:
        scale = jnp.broadcast_to(scale, (*r.shape[:-1], 1))
        t = jnp.where(rows, r / scale, self.c)
        # An efficient ρ often prefers the minimum that bends towards a cluster of leverage points.
        # The tight ρ of the S-estimators does so far less.
        value, tight = totals(
            *(jnp.where(rows, rho.rho(t, c), 0) for c in (self.c, _TIGHTENING * self.c))
        )
        stiffness = 6 / jnp.square(self.c * scale)
        weights, curvatures = rho.weight(t, self.c), rho.curvature(t, self.c)
        return Expansion(value, stiffness, weights, curvatures, scale, tight / _TIGHT_CURVATURE)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SLoss(Loss):
    """n s²(r) for the M-scale s: the loss of the S-estimators. `scale` is only a first guess."""

    b: Array
    c: Array
    floor: Array  # keeps an exact fit from dividing by 0

    def expand(self, r: Array, rows: Array, scale: Array) -> Expansion:
        s = scales.m_scale(r, rows, self.b, self.c, lax.stop_gradient(scale))
        scale = jnp.maximum(s, self.floor)
        t = jnp.where(rows, jnp.clip(r / scale, -self.c, self.c), self.c)
        weights = rho.weight(t, self.c)
        n, squares = totals(indicator(rows, r), weights * t**2)
        stiffness, value = 2 * n / jnp.maximum(squares, 1e-4 * n), n * s**2
        return Expansion(value, stiffness, weights, rho.curvature(t, self.c), scale, value)

    def hessian_factors(
        self, X: Array, r: Array, local: Expansion, caution: Array
    ) -> tuple[Array, Array]:
        """The scale moves with β, which shears the design and adds the square of that motion."""
        _, h = super().hessian_factors(X, r, local, caution)
        squares = total(local.weights * r * r)
        drift = (1 - caution) * divide(dot(local.weights * r, X), squares)[None]
        sheared = X - jnp.where(local.weights > 0, r, 0)[:, None] * drift
        return jnp.concatenate([sheared, drift]), jnp.concatenate([h, squares])


def kept_rows(rows: Array, keep: Array) -> Array:
    """h = ⌊(n + 1)·keep⌋, between 1 and n."""
    n = count(rows).astype(keep.dtype)
    # The nudge keeps a product such as 0.7 · 10 from rounding down to 6.
    return jnp.maximum(jnp.minimum(jnp.floor((n + 1) * keep * (1 + 3e-7)), n), 1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TrimmedLoss(Loss):
    """The sum of the `kept_rows` smallest squared residuals."""

    keep: Array
    floor: Array

    def expand(self, r: Array, rows: Array, scale: Array) -> Expansion:
        h, size = kept_rows(rows, self.keep), jnp.abs(r)
        cut = kth_smallest(size, rows, h.astype(jnp.int32) - 1)
        below, tied = indicator(rows & (size < cut), r), indicator(rows & (size == cut), r)
        n_below, n_tied = totals(below, tied)
        weights = below + tied * (h - n_below) / jnp.maximum(n_tied, 1)
        value = total(weights * jnp.square(jnp.minimum(size, cut)))
        scale = jnp.maximum(jnp.sqrt(lax.stop_gradient(value) / h), self.floor)
        return Expansion(value, jnp.full_like(value, 2), weights, weights, scale, value)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SquaredLoss(Loss):
    """Σ rᵢ² over the `trusted` rows: the reweighting step of sparse LTS."""

    trusted: Array

    def expand(self, r: Array, rows: Array, scale: Array) -> Expansion:
        weights = indicator(rows & jnp.broadcast_to(self.trusted, r.shape), r)
        value = total(jnp.square(weights * r))
        scale = jnp.broadcast_to(scale, value.shape)
        return Expansion(value, jnp.full_like(value, 2), weights, weights, scale, value)
