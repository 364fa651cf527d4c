"""A model's loss and penalty in standardised units."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmm._core.losses import Loss, MLoss, SLoss, TrimmedLoss, kept_rows
from jaxmm._core.penalties import ElasticNet, Penalty, bridge
from jaxmm._fitting.request import Arguments, Model
from jaxmm._fitting.standardize import Standardized


class ScaledPenalty(NamedTuple):
    penalty: Penalty  # its arrays are (k,), or as the pilot's
    lam_unit: Array  # the standardised λ over the user's


def make_loss(model: Model, arguments: Arguments, data: Standardized) -> Loss:
    problem, controls = data.problem, arguments.controls
    dtype = problem.y.dtype
    if model.loss == "trimmed":
        return TrimmedLoss(jnp.asarray(model.keep, dtype), problem.floor)
    if model.loss == "mm":
        assert arguments.c1 is not None
        return MLoss(arguments.c1)
    target = controls.breakdown
    if model.q is None:  # divide by n less the number of coefficients, as robustbase does
        target *= 1 - jnp.sum(data.live.astype(dtype)) / jnp.maximum(
            jnp.sum(problem.rows.astype(dtype)), 1
        )
    return SLoss(target, controls.breakdown_constant, problem.floor)


def make_penalty(
    model: Model, arguments: Arguments, data: Standardized, pilot: Array | None = None
) -> ScaledPenalty:
    """The penalty on standardised coefficients. `pilot` (..., k) gives the adaptive weights."""
    units = data.units
    given = arguments.penalty_weights
    weights = jnp.ones_like(units.x_scales) if given is None else given
    allowed = data.live & jnp.append(True, jnp.isfinite(weights))
    weights = jnp.append(
        jnp.zeros_like(units.y_scale), jnp.where(jnp.isfinite(weights), weights, 1)
    )
    # Mostly 1 when standardising, but it carries the derivative of the columns' scales.
    stretch = jnp.append(jnp.ones_like(units.y_scale), data.column_scales / units.x_scales)
    degree = q = model.q or 1.0
    if model.power is not None and pilot is not None:
        weights, stretch, allowed = (
            jnp.broadcast_to(x, pilot.shape) for x in (weights, stretch, allowed)
        )
        allowed &= (pilot != 0) | (weights == 0)
        weights = weights / jnp.where(pilot != 0, jnp.abs(pilot) * stretch, 1) ** model.power
        weights = jnp.minimum(weights, 1e18)
        degree -= model.power
    penalty = bridge(weights * stretch**q, allowed, q)
    # The MM loss has no unit. The others have that of y².
    lam_unit = units.y_scale ** (degree - (0 if model.loss == "mm" else 2))
    if model.l1_ratio is not None:
        l1, l2 = model.l1_ratio, (1 - model.l1_ratio) * units.y_scale
        penalty = ElasticNet(
            weights * stretch * (l1 / (l1 + l2)), weights * stretch**2 * (l2 / (l1 + l2)), allowed,
            selects=True, dense=True,
        )  # fmt: skip
        lam_unit *= l1 + l2
    if model.loss == "trimmed":  # whose penalty is h λ ‖β‖₁
        lam_unit *= kept_rows(data.problem.rows, jnp.asarray(model.keep, lam_unit.dtype))[0]
    return ScaledPenalty(penalty, lam_unit)
