"""A model's objective in standardised units: its loss, its penalty and its Hessian."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxmm._core import scales
from jaxmm._core.arrays import Coefs, ColumnMask, Scalar, Values, divide, epsilon, indicator, total
from jaxmm._core.losses import Expansion, Loss, MLoss, SLoss, TrimmedLoss
from jaxmm._core.penalties import ElasticNet, Groups, Penalty, bridge, may_exceed_rows
from jaxmm._core.rho import Family
from jaxmm._core.support import find_support, solve_dual, solve_primal
from jaxmm._engine.problem import Problem
from jaxmm._engine.standardize import Standardized
from jaxmm._records.request import Arguments, Model


class ScaledPenalty(NamedTuple):
    penalty: Penalty  # its arrays are (k,), or as the pilot's
    lam_unit: Scalar  # the standardised λ over the user's


def make_loss(model: Model, family: Family, arguments: Arguments, data: Standardized) -> Loss:
    problem, controls = data.problem, arguments.controls
    if model.loss == "trimmed":
        return _trimmed(arguments, data)
    if model.loss == "mm":
        assert arguments.c1 is not None
        return MLoss(arguments.c1, family)
    target = controls.breakdown
    if model.q is None:  # divide by n less the number of coefficients, as robustbase does
        n = jnp.maximum(data.problem.n_rows, 1) * problem.multiplicity
        target *= 1 - jnp.sum(indicator(data.live, n)) / n
    return SLoss(target, controls.s_constant, problem.floor, family)


def allowed_columns(arguments: Arguments, data: Standardized) -> ColumnMask:
    if arguments.penalty_weights is None:
        return data.live
    return data.live & jnp.append(True, jnp.isfinite(arguments.penalty_weights))


def make_penalty(
    model: Model,
    arguments: Arguments,
    data: Standardized,
    pilot: Float[Array, "... k"] | None = None,
) -> ScaledPenalty:
    """The penalty on standardised coefficients. `pilot` gives the adaptive weights."""
    units, geometry = data.units, data.geometry
    given = arguments.penalty_weights
    weights = jnp.ones_like(units.x_scales) if given is None else given
    finite = jnp.append(True, jnp.isfinite(weights))
    allowed = allowed_columns(arguments, data)
    weights = jnp.where(finite, jnp.append(jnp.zeros_like(units.y_scale), weights), 1)
    # Mostly 1 when standardising, but it carries the derivative of the columns' scales.
    stretch = jnp.append(jnp.ones_like(units.y_scale), data.column_scales / units.x_scales)
    if geometry.groups is not None:
        share = indicator(finite, weights)
        weights = divide(geometry.sum(share * weights), geometry.sum(share))
        tilt, stretch = stretch / lax.stop_gradient(stretch), lax.stop_gradient(stretch)
        geometry = dataclasses.replace(geometry, groups=geometry.groups._replace(tilt=tilt))
    q = model.q or 1.0
    degree: Array | float = q
    if model.adaptive and pilot is not None:
        assert arguments.constant is not None
        weights, stretch, allowed, geometry = jax.tree.map(
            lambda x: jnp.broadcast_to(x, pilot.shape), (weights, stretch, allowed, geometry)
        )
        allowed &= (pilot != 0) | (weights == 0)
        weights = weights / jnp.where(pilot != 0, jnp.abs(pilot) * stretch, 1) ** arguments.constant
        weights = jnp.minimum(weights, 1e18)
        degree = degree - arguments.constant
    penalty = bridge(weights * stretch**q, allowed, geometry, q)
    if model.loss == "mm":  # which has no unit. The others have that of the squared scale.
        lam_unit = units.y_scale**degree
    else:
        lam_unit = units.y_scale ** (degree - 2) * units.noise**2
    if model.mixed:
        l1, l2 = mix(arguments, data)
        l2 *= units.y_scale
        penalty = ElasticNet(
            weights * stretch * (l1 / (l1 + l2)), weights * stretch**2 * (l2 / (l1 + l2)), allowed,
            geometry, selects=True, dense=True,
        )  # fmt: skip
        lam_unit *= l1 + l2
    if model.loss != "trimmed":
        return ScaledPenalty(penalty, lam_unit / units.weight)
    h = _trimmed(arguments, data).kept(data.problem.counted(data.problem.rows))[0]
    return ScaledPenalty(penalty, lam_unit * h)  # its penalty is h λ ‖β‖₁


def mix(arguments: Arguments, data: Standardized) -> tuple[Scalar, Scalar]:
    """The shares of ‖β‖₁ and ‖β‖₂² in an elastic net's penalty, in the user's units.

    The two terms have different units. Unless λ is given, `l1_ratio` is therefore their mix for
    a y of spread 1 and a typical column of spread 1.
    """
    assert arguments.constant is not None
    l1, l2 = arguments.constant, 1 - arguments.constant
    if arguments.lam is not None:
        return l1, l2
    stretch = lax.stop_gradient(data.column_scales) / data.units.x_scales
    l1 *= data.units.y_scale * jnp.exp(scales.mean(jnp.log(stretch), data.live[1:])[0])
    return l1 / (l1 + l2), l2 / (l1 + l2)


def _trimmed(arguments: Arguments, data: Standardized) -> TrimmedLoss:
    assert arguments.constant is not None
    return TrimmedLoss(arguments.constant, data.problem.floor, data.problem.multiplicity)


class Objective(NamedTuple):
    """loss(y − Xβ) + λ P(β) on all rows of a problem. The penalty's arrays are (k,)."""

    problem: Problem
    loss: Loss
    scale: Scalar
    penalty: Penalty
    lam: Scalar

    def expand(self, r: Values) -> Expansion:
        rows = self.problem.counted(self.problem.rows)
        return self.loss.expand(r, rows[None] if r.ndim > 1 else rows, self.scale)

    def free(self) -> ColumnMask:
        """The coordinates that neither a penalty nor a bound can hold at 0."""
        ones = jnp.ones_like(self.problem.design[0])
        return (self.lam * self.penalty.value(ones) == 0) & ~self.penalty.geometry.is_bounded(ones)

    def active(self, coefs: Coefs) -> ColumnMask:
        return self.penalty.allowed & ((coefs != 0) | self.free())


class Hessian(NamedTuple):
    """Zᵀ diag(h) Z + diag(`diagonal`), over the loss's curvature."""

    Z: Float[Array, "m k"]
    h: Float[Array, "m"]
    diagonal: Coefs


def with_penalty(
    objective: Objective, coefs: Coefs, strength: Array, loss: Hessian, damping: Array | float
) -> Hessian:
    """Add the penalty's second derivative to that of the `loss`; its convex part at `damping` 1."""
    penalty, geometry = objective.penalty, objective.penalty.geometry
    m = geometry.magnitudes(coefs)
    if geometry.groups is None:
        bend = strength * penalty.curvature(m)
        return loss._replace(diagonal=loss.diagonal + jnp.where(bend < 0, 1 - damping, 1) * bend)
    # A norm curves in every direction but its own, which one more row for each group takes out.
    bend = divide(strength * penalty.slope(m), m)
    radii = _radii(geometry.groups, geometry.signs(coefs), bend, len(loss.Z) + 1)
    relief = jnp.broadcast_to((damping - 1) * (1 - 32 * epsilon(m)), len(radii))
    return Hessian(
        jnp.concatenate([loss.Z, radii]), jnp.append(loss.h, relief), loss.diagonal + bend
    )


def _radii(groups: Groups, signs: Array, bend: Array, most: int) -> Array:
    """One row for each of the first `most` groups that bend: its direction, times √bend."""
    bent = (bend > 0).astype(groups.labels.dtype)  # integers add up alike in any order
    slots = find_support(jnp.zeros_like(bent).at[groups.labels].add(bent) > 0, most)
    members = slots.used[:, None] & (slots.positions[:, None] == groups.labels[None])
    return jnp.where(members, (signs * jnp.sqrt(bend * groups.shares))[None], 0)


def inverse(objective: Objective, hessian: Hessian, active: ColumnMask) -> Callable[[Array], Array]:
    """x ↦ H⁻¹x on the `active` coordinates."""
    n, k = hessian.Z.shape
    solve = solve_dual if may_exceed_rows(objective.penalty) and k > n + 1 else solve_primal
    return lambda x: solve(*hessian, active, x)


def jitter(active: ColumnMask, lengths: Coefs, n: int, damping: Scalar | float) -> Coefs:
    """A little tames collinear columns. At `damping` 1 it outweighs all rounding error."""
    size = jnp.minimum(total(indicator(active, lengths)), n)
    return epsilon(lengths) * (8 + damping * size) * lengths
