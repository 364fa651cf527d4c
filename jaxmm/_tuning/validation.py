"""The robust cross-validation loss and the rules that pick λ from it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmm._core import rho, scales
from jaxmm._core.arrays import divide
from jaxmm._options import Options

_LOSS_CONSTANT = 3.0
# Training residuals this far below the held-out ones mean that the fit interpolates.
_SATURATION = 0.15


class Validation(NamedTuple):
    """One entry for each λ."""

    loss: Array
    standard_error: Array
    scale: Array  # the M-scale of the out-of-fold residuals
    saturated: Array


def validate(
    residuals: Array, rows: Array, repeats: int, guess: Array, options: Options
) -> Validation:
    """Score each λ by the `residuals` (folds, lanes, n) that its folds leave on held-out rows."""
    _, n_lams, n = residuals.shape
    held_out = jnp.where(rows[1:], 0, residuals[1:]).reshape(repeats, -1, n_lams, n).sum(axis=1)
    r = held_out.swapaxes(0, 1).reshape(n_lams, repeats * n)
    used = jnp.tile(rows[0], (1, repeats))
    b = options.breakdown
    scale = scales.m_scale(r, used, b, rho.constant_for_breakdown(b), guess)
    if options.cv_loss == "tau":
        unit, terms = scales.truncated_squares(r, used)
    else:
        # A scale of its own for each λ would add noise to their comparison.
        terms = rho.rho(r / jnp.maximum(jnp.min(scale), 1e-4 * guess), _LOSS_CONSTANT)
    mean = scales.mean(terms, used)
    variance = scales.mean(jnp.square(terms - mean), used)
    error = jnp.sqrt(variance / jnp.maximum(jnp.sum(rows[0].astype(r.dtype)) - 1, 1))
    if options.cv_loss == "tau":
        mean, error = unit * jnp.sqrt(mean), unit * divide(error, 2 * jnp.sqrt(mean))
    cut = _SATURATION * scale
    saturated = scales.mean(jnp.minimum(jnp.abs(residuals[0]), 2 * cut), rows[0]) < cut
    return Validation(mean[:, 0], error[:, 0], scale[:, 0], saturated[:, 0])


def choose(validation: Validation, lams: Array, rule: str) -> Array:
    """The index of the best λ or, by the "1se" rule, of the largest that is nearly as good."""
    best = jnp.argmin(validation.loss)
    slack = validation.standard_error[best] if rule == "1se" else 0
    good = validation.loss <= validation.loss[best] + slack
    return jnp.argmax(jnp.where(good, lams, -1)).astype(jnp.int32)
