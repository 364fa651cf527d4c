"""What a Calibration says of raw spectra: by JAX for JAX's arrays, or by NumPy in float64."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmm._core import spectra
from jaxmm._inputs.arrays import is_traced, on_host
from jaxmm._inputs.data import check_new_rows
from jaxmm._inputs.warning import warn
from jaxmm._programs.eager import jit_if_needed
from jaxmm._records.domain import is_outside
from jaxmm._records.ensemble import Ensemble
from jaxmm._records.pretreatment import Pretreatment
from jaxmm._records.status import FitWarning
from jaxmm._results import intervals, predicting


def predict(model: Ensemble, X: Any) -> Any:
    return _for_spectra(_predictions, model, _checked(model, X))


def prediction_intervals(model: Ensemble, X: Any, level: float) -> Any:
    predicting.check_level(level)
    return _for_spectra(_limits, model, _checked(model, X), float(level), axis=-2)


def outside(model: Ensemble, X: Any) -> Any:
    return _for_spectra(_outside, model, _as_spectra(model, X))


def _as_spectra(model: Ensemble, X: Any) -> Any:
    return check_new_rows(X, model.importance.shape, model.feature_names)


def _checked(model: Ensemble, X: Any) -> Any:
    X = _as_spectra(model, X)
    if is_traced(X):
        return X
    rows = predicting.finite_rows(X, model.feature_names)
    if rows.size and not is_traced(model):
        if (dead := is_dead(np, on_host(model.least_spread), rows.astype(np.float64))).any():
            warn(
                f"Row {np.argwhere(dead)[0, -1]} of X is a dead scan (a flat spectrum), so its"
                f" prediction means nothing. X has {dead.sum()} such row(s), which the"
                " calibration's `outside(X)` marks. Measure them again, or drop them.",
                FitWarning,
            )
        elif model.pretreatments[0] == Pretreatment():
            anchor = on_host(model.fits.anchor.x)[..., 0, :, :]
            predicting.warn_of_absurd_cells(model.domain, anchor, rows, model.feature_names)
    return X


def _for_spectra(rule: Callable, model: Ensemble, X: Any, *static: Any, axis: int = -1) -> Any:
    """`rule(xp, model, X, *static)`, whose `axis` runs over the rows."""
    model = dataclasses.replace(model, feature_names=None)  # so that new names compile nothing
    if isinstance(X, Array) or is_traced(model):
        return _on_device(rule, static, axis, model, X)
    with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
        model = jax.tree.map(predicting.widened, model)
        result = rule(np, model, np.atleast_2d(X).astype(np.float64), *static)
    return result.squeeze(axis) if X.ndim == 1 else result


@jit_if_needed(n_static=3)
def _on_device(rule: Callable, static: tuple, axis: int, model: Ensemble, X: Array) -> Array:
    rows = jnp.atleast_2d(X).astype(model.scale.dtype)
    extra = max(rows.ndim - 2 - model.scale.ndim, 0)
    model = jax.tree.map(lambda x: lax.expand_dims(x, range(extra)), model)
    with jax.default_matmul_precision("highest"):
        result = rule(jnp, model, lax.broadcast_to_rank(rows, model.scale.ndim + 2), *static)
    return result.squeeze(axis) if X.ndim == 1 else result


def _predictions(xp: Any, model: Ensemble, X: Any) -> Any:
    """The members on one pretreatment add up to one linear model, which is skipped if it is 0."""
    fits, shares = model.fits, model.shares
    levels = fits.anchor.y
    result = xp.sum(shares * levels[..., 2], axis=-1, keepdims=True) + xp.zeros_like(X[..., 0])
    for k in range(len(model.pretreatments)):
        own = xp.where(model.choices == k, shares, 0)

        def add(result: Any, k: int = k, own: Any = own) -> Any:
            coef = xp.sum(own[..., None] * fits.coef, axis=-2)
            return result + (_pretreated(xp, model, X, k) @ coef[..., None])[..., 0]

        if xp is jnp:
            result = lax.cond(jnp.any(own > 0), add, lambda result: result, result)
        elif np.any(own > 0):
            result = add(result)
    return result + levels[..., 0, 1:2] + levels[..., 0, :1]


def _pretreated(xp: Any, model: Ensemble, X: Any, k: int) -> Any:
    """X after pretreatment `k`, less the anchor that all its members share."""
    X, own = model.pretreatments[k].apply(X), (model.choices == k)[..., None, None]
    anchor = xp.max(xp.where(own, model.fits.anchor.x, -xp.inf), axis=-3)
    return X - anchor.sum(axis=-2, keepdims=True) if xp is np else predicting.less(X, anchor)


def _limits(xp: Any, model: Ensemble, X: Any, level: float) -> Any:
    errors, by_row = model.held_out_residuals, (model.mask, model.outliers, model.scale)
    weights = predicting.error_weights(xp, errors, *by_row, model.sample_weight)
    # The rows' weights were chosen by these errors, which flatters them a little.
    margin = intervals.margin(xp, errors, weights, level, round_up=True)
    centre = _predictions(xp, model, X)
    return xp.stack([centre - margin, centre + margin], axis=-1)


def _outside(xp: Any, model: Ensemble, X: Any) -> Any:
    unlike = is_outside(xp, model.domain, model.importance, _pretreated(xp, model, X, 0))
    return unlike | is_dead(xp, model.least_spread, X)


def is_dead(xp: Any, least_spread: Any, X: Any) -> Any:
    return spectra.deviations(xp, X)[1][..., 0] < least_spread[..., None]
