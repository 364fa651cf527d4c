"""Losses of a residual vector. The solvers see one only through the methods of `Loss`."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxmm._core import scales
from jaxmm._core.arrays import (
    ByRow,
    Counts,
    Design,
    Reduced,
    Scalar,
    Values,
    divide,
    dot,
    epsilon,
    indicator,
    total,
    totals,
    weigh,
)
from jaxmm._core.rho import Family
from jaxmm._core.scales import count, reaching

EFFICIENCY = 0.9  # of a penalised MM-estimator, by default


class Expansion(NamedTuple):
    """A loss around the residuals r, whose gradient there is curvature · weights · r."""

    value: Reduced
    curvature: Reduced  # the second derivative in a residual that is 0
    weights: Values  # from 0 to the row's count; a quadratic with these lies above the loss
    psi_primes: Values  # second derivatives, over the curvature
    scale: Reduced
    merit: Reduced  # the value by which local minima are ranked
    kept: Reduced  # the sum of the weights


class Loss:
    """What a loss offers. Each is a pytree of its constants. `rows` may hold weights."""

    # The scale is given to the loss. If not, the loss finds its own, and has many more minima.
    fixed_scale: ClassVar[bool] = False

    def expand(self, r: Values, rows: Counts, scale: Scalar | Reduced) -> Expansion:
        raise NotImplementedError

    def hessian_factors(
        self, X: Design, r: ByRow, local: Expansion, damping: Scalar
    ) -> tuple[Float[Array, "m k"], Float[Array, "m"]]:
        """Z and h of the Hessian Zᵀ diag(h) Z over the curvature; that of IRLS at `damping` 1."""
        return X, local.psi_primes + damping * (local.weights - local.psi_primes)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MLoss(Loss):
    """Σ ρ(rᵢ/s) at a given scale s: the loss of the MM-estimators."""

    c: Array
    family: Family = dataclasses.field(metadata={"static": True})
    fixed_scale: ClassVar[bool] = True

    def expand(self, r: Values, rows: Counts, scale: Scalar | Reduced) -> Expansion:
        scale = jnp.broadcast_to(scale, (*r.shape[:-1], 1))
        family, t = self.family, jnp.where(rows, r / scale, 0)
        # An efficient ρ often prefers the minimum that bends towards a cluster of leverage points.
        # The tight ρ of the S-estimators does so far less. λ must not feel that its E ψ′ is larger.
        loose, tight = family.for_efficiency(EFFICIENCY), family.for_breakdown(0.5)
        steeper = family.moments(tight)[0] / family.moments(loose)[0]
        weights, psi_primes = (weigh(rows, f(t, self.c)) for f in (family.weight, family.curvature))
        terms = (weigh(rows, family.rho(t, c)) for c in (self.c, tight / loose * self.c))
        value, merit, kept = totals(*terms, weights)
        curvature = family.peak_curvature / jnp.square(self.c * scale)
        return Expansion(value, curvature, weights, psi_primes, scale, merit / steeper, kept)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SLoss(Loss):
    """n s²(r) for the M-scale s: the loss of the S-estimators. `scale` is only a first guess."""

    b: Array
    c: Array
    floor: Array  # keeps an exact fit from dividing by 0
    family: Family = dataclasses.field(metadata={"static": True})

    def expand(self, r: Values, rows: Counts, scale: Scalar | Reduced) -> Expansion:
        family, edge = self.family, self.family.rejection_point * self.c
        s = scales.m_scale(r, rows, self.b, self.c, lax.stop_gradient(scale), family)
        scale = jnp.maximum(s, self.floor)
        t = jnp.where(rows, jnp.clip(r / scale, -edge, edge), 0)
        weights, psi_primes = (weigh(rows, f(t, self.c)) for f in (family.weight, family.curvature))
        n, squares, kept = totals(indicator(rows, r), weights * t**2, weights)
        curvature, value = 2 * n / jnp.maximum(squares, 1e-4 * n), n * s**2
        return Expansion(value, curvature, weights, psi_primes, scale, value, kept)

    def hessian_factors(
        self, X: Design, r: ByRow, local: Expansion, damping: Scalar
    ) -> tuple[Float[Array, "m k"], Float[Array, "m"]]:
        """The scale moves with β, which shears the design and adds the square of that motion."""
        _, h = super().hessian_factors(X, r, local, damping)
        squares = total(local.weights * r * r)
        drift = (1 - damping) * divide(dot(local.weights * r, X), squares)[None]
        sheared = X - jnp.where(local.weights > 0, r, 0)[:, None] * drift
        return jnp.concatenate([sheared, drift]), jnp.concatenate([h, squares])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GuidedLoss(Loss):
    """A loss, or while `guiding` an easier one in its place, so that one search serves both."""

    own: Loss
    guide: Loss
    guiding: Array

    def expand(self, r: Values, rows: Counts, scale: Scalar | Reduced) -> Expansion:
        return lax.cond(self.guiding, self.guide.expand, self.own.expand, r, rows, scale)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TrimmedLoss(Loss):
    """The sum of the `kept` smallest squared residuals."""

    keep: Array
    floor: Array
    multiplicity: Array  # how many observations a row of weight 1 stands for

    def kept(self, rows: Array) -> Array:
        """h = ⌊(n + 1)·keep⌋, between 1 and n."""
        n = count(rows).astype(self.keep.dtype) * self.multiplicity
        # The nudge keeps a product such as 0.7 · 10 from rounding down to 6.
        h = jnp.floor((n + 1) * self.keep * (1 + 8 * epsilon(n)))
        return jnp.maximum(jnp.minimum(h, n), 1) / self.multiplicity

    def expand(self, r: Values, rows: Counts, scale: Scalar | Reduced) -> Expansion:
        h, size = self.kept(rows), jnp.abs(r)
        cut = reaching(size, rows, h)
        below, tied = (weigh(rows, indicator(x, r)) for x in (size < cut, size == cut))
        n_below, n_tied = totals(below, tied)
        weights = below + tied * divide(h - n_below, n_tied)
        value, kept = totals(weights * jnp.square(jnp.minimum(size, cut)), weights)
        scale = jnp.maximum(jnp.sqrt(lax.stop_gradient(value) / h), self.floor)
        return Expansion(value, jnp.full_like(value, 2), weights, weights, scale, value, kept)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SquaredLoss(Loss):
    """Σ rᵢ² over the `trusted` rows: the reweighting step of sparse LTS."""

    trusted: Array

    def expand(self, r: Values, rows: Counts, scale: Scalar | Reduced) -> Expansion:
        weights = weigh(rows, indicator(jnp.broadcast_to(self.trusted, r.shape), r))
        value, kept = totals(weights * r * r, weights)
        scale = jnp.broadcast_to(scale, value.shape)
        return Expansion(value, jnp.full_like(value, 2), weights, weights, scale, value, kept)
