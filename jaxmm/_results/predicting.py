"""What a Fit says of new rows: by JAX for JAX's arrays, and otherwise by NumPy in float64."""

from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmm._host import forks
from jaxmm._host.messages import warn
from jaxmm._inputs.arrays import as_numbers, is_traced, on_host, place, rows_first
from jaxmm._inputs.data import check_finite, check_new_rows
from jaxmm._inputs.labels import Names, check_rows
from jaxmm._records.ensemble import Ensemble
from jaxmm._records.estimate import Estimate
from jaxmm._records.status import Doubt, FitWarning
from jaxmm._results import intervals
from jaxmm._results.domain import Domain, absurd_cells, is_outside
from jaxmm._run.call import jit_if_needed

# Flagging also cuts off the tail of the good rows' errors. Within this many scales they count.
_TAIL = 6
_FILL_IN = "with jaxmm.clean_cells(training_X).apply(X)."


def predict(fit: Estimate, X: Any) -> Any:
    X = _checked(fit, X)
    return _for_rows(_predictions, fit, X, (fit.coef, fit.anchor.y))


def prediction_intervals(fit: Estimate, X: Any, level: float, noise: Any) -> Any:
    check_level(level)
    _require_stored(fit, "prediction intervals")
    if fit.held_out_residuals is None:
        raise ValueError(
            "This fit held no row out for validation, so it has no prediction intervals. Fit again"
            " with cross-validation: leave out `init`, or give `lam` as a list."
        )
    check_rows({"X": rows_first(X, -2), "noise": rows_first(noise, -1)})
    X = _checked(fit, X)
    noise = _check_noise(fit, noise, X.shape[:-1])
    by_row = fit.held_out_residuals, fit.mask, fit.outliers, fit.scale, fit.sample_weight, fit.noise
    parts = fit.coef, fit.anchor.y, by_row, fit.leverage
    return _for_rows(_limits, fit, X, parts, noise, axis=-2, level=level)


def outside(fit: Estimate, X: Any) -> Any:
    _require_stored(fit, "record of where its training rows lie")
    X = check_new_rows(X, fit.coef.shape, fit.feature_names)
    # With `noise`, a row's leverage depends on its own, which is not known here.
    leverage = fit.leverage if fit.noise is None else None
    parts = fit.domain, fit.coef, leverage, fit.mask, fit.outliers
    return _for_rows(_outside, fit, X, parts)


def confidence_intervals(fit: Estimate, level: float) -> Array:
    if fit.standard_errors is None:
        raise ValueError(
            f"{fit.estimator} has no standard errors, because its penalty biases the coefficients."
            " For confidence intervals, use adaptive_mm_lasso, mm_bridge with q < 1, or"
            " mm_regression."
        )
    check_level(level)
    return _around(NormalDist().inv_cdf((1 + level) / 2), fit.coef, fit.standard_errors)


@jit_if_needed(n_static=1)
def _around(multiple: float, centres: Array, errors: Array) -> Array:
    return jnp.stack([centres - multiple * errors, centres + multiple * errors], axis=-1)


def check_level(level: float) -> None:
    try:
        valid = bool(0 < level < 1)
    except (TypeError, ValueError):  # text, several numbers, or a traced one
        valid = False
    if not valid:
        raise ValueError(
            f"level must lie between 0 and 1, such as 0.95, but is {level!r}. It must be a single"
            " number, and inside jax.jit a plain Python one."
        )


def has_domain(fit: Estimate | Ensemble) -> bool:
    flags = 0 if fit.doubts is None or is_traced(fit.doubts) else on_host(fit.doubts)
    return fit.domain is not None and not np.any(flags & Doubt.UNCHECKED)


def _require_stored(fit: Estimate, what: str) -> None:
    if not has_domain(fit):
        raise ValueError(
            f"This fit has no {what}, because it (or one of the fits in its batch) was saved by"
            " jaxmm 0.1 or built by hand. Refit it. If it is a member of a calibration, call this"
            " method on the calibration instead."
        )


def _checked(fit: Estimate, X: Any) -> Any:
    X = check_new_rows(X, fit.coef.shape, fit.feature_names)
    if is_traced(X):
        return X
    rows = finite_rows(X, fit.feature_names)
    if fit.domain is not None and rows.size and not is_traced(fit.domain):
        _warn_of_absurd_cells(fit.domain, fit.anchor.x, rows, fit.feature_names)
    return X


def finite_rows(X: Any, names: Names | None) -> np.ndarray:
    rows, cure = np.atleast_2d(on_host(X)), f"Drop that row, or fill the cell in {_FILL_IN}"
    check_finite(rows, "X", None, names, cure, for_fitting=False)
    return rows


def _warn_of_absurd_cells(
    domain: Domain, anchor: Any, rows: np.ndarray, names: Names | None
) -> None:
    domain, anchor = forks.device_get((domain, anchor))
    centre = anchor.sum(axis=-2, keepdims=True, dtype=np.float64)
    extremes = np.stack([rows.min(axis=-2), rows.max(axis=-2)], axis=-2)
    if absurd_cells(domain, extremes - centre).any():
        warn_of(absurd_cells(domain, rows - centre), rows, names)


def warn_of(absurd: np.ndarray, rows: np.ndarray, names: Names | None) -> None:
    first = tuple(np.argwhere(absurd)[0])
    warn(
        f"X holds {np.broadcast_to(rows, absurd.shape)[first]:g} at {place(first, names)}, far"
        f" beyond the values in the good training rows. {absurd.any(axis=-1).sum()} row(s) have"
        " such a value. The model's `outside(X)` marks the rows whose prediction cannot be"
        f" trusted. If the values are errors, repair them {_FILL_IN}",
        FitWarning,
    )


def _check_noise(fit: Estimate, noise: Any, shape: tuple[int, ...]) -> Any:
    if (noise is None) != (fit.noise is None):
        raise ValueError(
            "Give `noise` for the new rows if the model was fitted with `noise`, and leave it out"
            " if it was not."
        )
    if noise is None:
        return None
    noise = as_numbers(noise, "noise")
    if noise.shape not in ((), shape[-1:], shape):
        raise ValueError(
            f"noise must be one number, or one number per row of X, but has shape {noise.shape}."
        )
    if not is_traced(noise) and not np.all(np.isfinite(on_host(noise)) & (on_host(noise) > 0)):
        raise ValueError("noise must be positive and finite.")
    return noise


def _for_rows(
    rule: Callable, fit: Estimate, X: Any, parts: Any, *others: Any, axis: int = -1, **static: Any
) -> Any:
    """`rule(xp, X less the anchor, *parts, *others)`, whose `axis` runs over the rows."""
    if isinstance(X, Array) or is_traced((fit.coef, parts, others)):
        return _on_device(rule, axis, tuple(static.items()), X, fit.anchor.x, parts, others)
    anchor, parts, others = jax.tree.map(in_float64, (fit.anchor.x, parts, others))
    with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
        rows = np.atleast_2d(X) - anchor.sum(axis=-2, keepdims=True)
        result = rule(np, rows, *parts, *others, **static)
    return result.squeeze(axis) if X.ndim == 1 else result


def in_float64(x: Any) -> np.ndarray:
    return on_host(x).astype(np.float64) if x.dtype.kind == "f" else on_host(x)


@jit_if_needed(n_static=3)
def _on_device(
    rule: Callable, axis: int, static: tuple, X: Array, anchor: Array, parts: Any, others: Any
) -> Array:
    rows = jnp.atleast_2d(X)
    extra = max(rows.ndim - anchor.ndim, 0)
    anchor, parts = jax.tree.map(lambda x: lax.expand_dims(x, range(extra)), (anchor, parts))
    rows = lax.broadcast_to_rank(rows.astype(anchor.dtype), anchor.ndim)
    others = jax.tree.map(
        lambda x: lax.broadcast_to_rank(x.astype(rows.dtype), rows.ndim - 1), others
    )
    with jax.default_matmul_precision("highest"):
        result = rule(jnp, less(rows, anchor), *parts, *others, **dict(static))
    return result.squeeze(axis) if X.ndim == 1 else result


def less(rows: Array, anchor: Array) -> Array:
    # The barrier keeps XLA from adding up the terms first, which would lose the small ones.
    for term in range(3):
        rows = lax.optimization_barrier(rows - anchor[..., term, None, :])
    return rows


def _predictions(xp: Any, rows: Any, coef: Any, level: Any) -> Any:
    return (rows @ coef[..., None])[..., 0] + level[..., 2:] + level[..., 1:2] + level[..., :1]


def _limits(
    xp: Any, rows: Any, coef: Any, y: Any, by_row: Any, leverage: Any, noise: Any, *, level: float
) -> Any:
    """(..., m, 2)."""
    errors, mask, outliers, scale, weights, own_noise = by_row
    if noise is not None:
        errors = errors / xp.where(mask, own_noise, 1)
    noise = 1 if noise is None else noise
    counts = error_weights(xp, errors, mask, outliers, scale, weights)
    fitted = (rows @ coef[..., None])[..., 0] + y[..., 2:]
    new = fitted, leverage and leverage.of(xp, rows) / noise**2
    half = noise * intervals.margins(xp, errors, *counts, leverage, new, level)
    centre = fitted + y[..., 1:2] + y[..., :1]
    return xp.stack([centre - half, centre + half], axis=-1)


def error_weights(
    xp: Any, errors: Any, mask: Any, outliers: Any, scale: Any, weights: Any
) -> tuple[Any, Any]:
    """What each of the held-out `errors` may count for, and those that are no gross outliers."""
    weights = xp.where(mask, xp.ones_like(errors) if weights is None else weights, 0)
    return weights, mask & (~outliers | (abs(errors) <= _TAIL * scale[..., None]))


def _outside(
    xp: Any, rows: Any, domain: Domain, coef: Any, leverage: Any, mask: Any, outliers: Any
) -> Any:
    unlike = is_outside(xp, domain, coef, rows)
    if leverage is None:
        return unlike
    return unlike | intervals.is_too_high(xp, leverage, leverage.of(xp, rows), mask & ~outliers)
