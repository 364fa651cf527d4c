"""A model's loss and penalty in standardised units."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxmm._core import scales
from jaxmm._core.arrays import divide, indicator
from jaxmm._core.families import Family
from jaxmm._core.losses import Loss, MLoss, SLoss, TrimmedLoss
from jaxmm._core.penalties import ElasticNet, Penalty, bridge
from jaxmm._core.shapes import ColumnMask, Scalar
from jaxmm._engine.standardize.data import Standardized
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
