"""What a Calibration says of raw spectra: by JAX for JAX's arrays, or by NumPy in float64."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmm._core import spectra
from jaxmm._inputs.arrays import is_traced
from jaxmm._inputs.data import check_new_rows
from jaxmm._inputs.warning import warn
from jaxmm._programs.eager import jit_if_needed
from jaxmm._records.channels import Channels, Role, kept_columns, repair, treat
from jaxmm._records.domain import absurd_cells, is_outside
from jaxmm._records.ensemble import Ensemble
from jaxmm._records.pretreatment import Pretreatment
from jaxmm._records.status import FitWarning
from jaxmm._results import intervals, predicting


def predict(model: Ensemble, X: Any) -> Any:
    return _with_warnings(_predictions, model, X)


def prediction_intervals(model: Ensemble, X: Any, level: float) -> Any:
    predicting.check_level(level)
    return _with_warnings(_limits, model, X, float(level), axis=-2)


def outside(model: Ensemble, X: Any) -> Any:
    return _for_spectra(_outside, model, _as_spectra(model, X))


def prepare(channels: Channels, pretreatment: Pretreatment, X: Any) -> Any:
    """Raw spectra (..., p) as the members of `pretreatment` see them."""
    X = check_new_rows(X, channels.order.shape, None)
    xp: Any
    if isinstance(X, Array):
        xp, channels = jnp, jax.tree.map(jnp.asarray, channels)
    else:
        xp, channels = np, jax.tree.map(predicting.widened, channels)
    rows = X.reshape(-1, X.shape[-1]).astype(channels.centre.dtype)
    with jax.default_matmul_precision("highest"), np.errstate(invalid="ignore", over="ignore"):
        return pretreated(xp, channels, pretreatment, repaired(xp, channels, rows)).reshape(X.shape)


def _as_spectra(model: Ensemble, X: Any) -> Any:
    return check_new_rows(X, model.importance.shape, model.feature_names)


def _with_warnings(rule: Callable, model: Ensemble, X: Any, *static: Any, axis: int = -1) -> Any:
    """`_for_spectra`, and in an eager call a warning of the rows that it cannot answer for."""
    X, names = _as_spectra(model, X), model.feature_names
    rows = None if is_traced(X) else predicting.finite_rows(X, names)
    if rows is None or is_traced(model):
        return _for_spectra(rule, model, X, *static, axis=axis)
    if isinstance(X, Array):
        result = _for_spectra(rule, model, X, *static, axis=axis)
        faults = _on_host(_faults, model, rows)
    else:  # so that the spectra are repaired only once
        result, faults = _on_host(lambda *a: (rule(*a, *static), _faults(*a)), model, rows)
        result = result.squeeze(axis) if X.ndim == 1 else result
    dead, absurd = faults
    if dead.any():
        warn(
            f"Row {np.argwhere(dead)[0, -1]} of X is a dead scan (a flat spectrum), so its"
            f" prediction means nothing. X has {dead.sum()} such row(s), which the"
            " calibration's `outside(X)` marks. Measure them again, or drop them.",
            FitWarning,
        )
    elif absurd.any():
        predicting.warn_of(absurd, rows, names)
    return result


def _for_spectra(rule: Callable, model: Ensemble, X: Any, *static: Any, axis: int = -1) -> Any:
    """`rule(xp, model, spectra, *static)` for each model of a batch. `axis` runs over the rows."""
    model = dataclasses.replace(model, feature_names=None)  # so that new names compile nothing
    if isinstance(X, Array) or is_traced(model):
        return _on_device(rule, static, axis, model, X)
    result = _on_host(rule, model, np.atleast_2d(X), *static)
    return result.squeeze(axis) if X.ndim == 1 else result


def _on_host(rule: Callable, model: Ensemble, X: np.ndarray, *static: Any) -> Any:
    model, X = jax.tree.map(predicting.widened, model), X.astype(np.float64)
    batch = np.broadcast_shapes(model.scale.shape, X.shape[:-2])

    def one(model: Ensemble, X: np.ndarray) -> Any:
        with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
            return rule(np, model, repaired(np, model.channels, X), *static)

    if not batch:
        return one(model, X)
    pairs = _broadcast(np, model, X)
    found = [one(*jax.tree.map(operator.itemgetter(i), pairs)) for i in np.ndindex(batch)]
    return jax.tree.map(lambda *xs: np.reshape(xs, batch + xs[0].shape), *found)


@jit_if_needed(n_static=3)
def _on_device(rule: Callable, static: tuple, axis: int, model: Ensemble, X: Array) -> Array:
    def one(model: Ensemble, rows: Array) -> Array:
        return rule(jnp, model, repaired(jnp, model.channels, rows), *static)

    model, rows = _broadcast(jnp, model, jnp.atleast_2d(X).astype(model.scale.dtype))
    each: Callable[..., Array] = one
    for _ in rows.shape[:-2]:
        each = jax.vmap(each)
    with jax.default_matmul_precision("highest"):
        result = each(model, rows)
    return result.squeeze(axis) if X.ndim == 1 else result


def _broadcast(xp: Any, model: Ensemble, X: Any) -> tuple[Ensemble, Any]:
    own = model.scale.shape
    batch = np.broadcast_shapes(own, X.shape[:-2])
    model = jax.tree.map(lambda x: xp.broadcast_to(x, batch + x.shape[len(own) :]), model)
    return model, xp.broadcast_to(X, batch + X.shape[-2:])


def repaired(xp: Any, channels: Channels, X: Any) -> Any:
    """Raw spectra (m, p), arranged and without their spikes. The rules below take these."""
    X = xp.take(X, channels.order, axis=1)
    centred = _less(xp, X, channels.centre)
    # A replaced cell has no derivative.
    mended, spikes = repair(xp, channels, centred if xp is np else lax.stop_gradient(centred))
    X = xp.where(spikes, mended + xp.sum(channels.centre, axis=0, keepdims=True), X)
    return xp.where((channels.roles <= int(Role.NOISE))[None], X, 0)


def pretreated(xp: Any, channels: Channels, pretreatment: Pretreatment, X: Any) -> Any:
    """What the members of `pretreatment` see of `repaired` spectra, in the user's order."""
    is_raw = pretreatment == Pretreatment()
    if xp is np and channels.is_one_run():  # the usual case, at a third of the work
        return X if is_raw else pretreatment.apply(X)
    if not is_raw:
        kept = kept_columns(channels, pretreatment)[None]
        X = xp.where(kept, X, treat(xp, channels, pretreatment, X))
    return channels.restored(xp, X)


def _less(xp: Any, X: Any, terms: Any) -> Any:
    return X - terms.sum(axis=0, keepdims=True) if xp is np else predicting.less(X, terms)


def _predictions(xp: Any, model: Ensemble, X: Any) -> Any:
    return _as_read(xp, model, _stacked(xp, model, X))


def _as_read(xp: Any, model: Ensemble, values: Any) -> Any:
    """In the user's units, and not beyond a limit of detection."""
    origin = model.fits.anchor.y[0]
    return xp.clip(values, model.readings[0], model.readings[1]) + origin[1] + origin[0]


def _stacked(xp: Any, model: Ensemble, X: Any) -> Any:
    """The members on one pretreatment add up to one linear model, which is skipped if it is 0."""
    fits, shares = model.fits, model.shares
    levels = fits.anchor.y
    result = xp.sum(shares * levels[:, 2]) + xp.zeros_like(X[:, 0])
    for k in range(len(model.pretreatments)):
        own = xp.where(model.choices == k, shares, 0)

        def add(result: Any, k: int = k, own: Any = own) -> Any:
            return result + _centred(xp, model, X, k) @ xp.sum(own[:, None] * fits.coef, axis=0)

        if xp is jnp:
            result = lax.cond(jnp.any(own > 0), add, lambda result: result, result)
        elif np.any(own > 0):
            result = add(result)
    return result


def _centred(xp: Any, model: Ensemble, X: Any, k: int) -> Any:
    """X after pretreatment `k`, less the anchor that all its members share."""
    anchor = model.fits.anchor.x[xp.argmax(model.choices == k)]
    return _less(xp, pretreated(xp, model.channels, model.pretreatments[k], X), anchor)


def _limits(xp: Any, model: Ensemble, X: Any, level: float) -> Any:
    errors = model.held_out_residuals
    by_row = model.mask & ~model.censored, model.outliers, model.scale
    weights = predicting.error_weights(xp, errors, *by_row, model.sample_weight)
    centre = _stacked(xp, model, X)
    new = centre, _leverages(xp, model, X)
    # The rows' weights were chosen by these errors, which flatters them a little.
    margin = intervals.margins(xp, errors, *weights, model.leverage, new, level, round_up=True)
    return _as_read(xp, model, xp.stack([centre - margin, centre + margin], axis=-1))


def _outside(xp: Any, model: Ensemble, X: Any) -> Any:
    unlike = is_outside(xp, model.domain, model.importance, _centred(xp, model, X, 0))
    if model.leverage is not None:
        good = model.mask & ~model.outliers
        unlike |= intervals.is_too_high(xp, model.leverage, _leverages(xp, model, X), good)
    return unlike | _is_dead(xp, model, X)


def _leverages(xp: Any, model: Ensemble, X: Any) -> Any:
    if (leverage := model.leverage) is None:
        return xp.zeros_like(X[:, 0])
    ways = [functools.partial(_centred, xp, model, X, k) for k in range(len(model.pretreatments))]
    return leverage.of(
        xp, lax.switch(leverage.choice, ways) if xp is jnp else ways[leverage.choice]()
    )


def _is_dead(xp: Any, model: Ensemble, X: Any) -> Any:
    spreads = spectra.deviations(xp, X, model.channels.roles == int(Role.CHANNEL))[1]
    return spreads[:, 0] < model.least_spread


def dead_scans(model: Ensemble, X: np.ndarray) -> np.ndarray:
    return _on_host(_is_dead, model, X)


def _faults(xp: Any, model: Ensemble, X: Any) -> tuple[Any, Any]:
    """The dead scans, and the absurd cells if the domain is that of the raw spectra."""
    if model.pretreatments[0] != Pretreatment():
        return _is_dead(xp, model, X), np.zeros(X.shape, bool)
    return _is_dead(xp, model, X), absurd_cells(model.domain, _centred(xp, model, X, 0))
