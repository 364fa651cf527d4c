"""Fits at a few padded shapes. Each new shape compiles anew, and every CV split has its own."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmm import _data
from jaxmm._fit import Fit

_NARROW = 16  # columns


def fit_padded(estimator: Callable[..., Fit], X: np.ndarray, y: np.ndarray, **keywords: Any) -> Fit:
    """`estimator(X, y, **keywords)`, with NumPy arrays for leaves."""
    n, p = X.shape
    rows = (0, -n % _row_step(n, p))
    # Without a penalty, each added column would call for one more row.
    columns = (0, max(_NARROW - p, 0) if "lam" in keywords else 0)
    if np.ndim(keywords.get("folds", 0)):
        keywords["folds"] = np.pad(keywords["folds"], rows)
    if keywords.get("penalty_weights") is not None:
        weights = _data.as_numbers(keywords["penalty_weights"], "penalty_weights")
        if weights.shape != (p,):
            raise ValueError(
                f"penalty_weights must be {p} numbers, one a column, but has shape {weights.shape}."
            )
        keywords["penalty_weights"] = np.pad(weights, columns, constant_values=1)
    mask = np.pad(np.ones(n, bool), rows)
    fit = estimator(np.pad(X, (rows, columns)), np.pad(y, rows), mask=mask, **keywords)
    return _trim(jax.device_get(fit), n, p)


def _row_step(n: int, p: int) -> int:
    """An eighth of a long X at most. Coarser for a narrow one, whose rows cost next to nothing."""
    least = 256 if p <= _NARROW and n > 64 else 64
    return max(least, 2 ** (n.bit_length() - 4))


def _trim(fit: Fit, n: int, p: int) -> Fit:
    return dataclasses.replace(
        fit,
        coef=fit.coef[:p],
        residuals=fit.residuals[:n],
        weights=fit.weights[:n],
        outliers=fit.outliers[:n],
        mask=fit.mask[:n],
        path=fit.path._replace(coefs=fit.path.coefs[:, :p]),
        column_scales=fit.column_scales[:p],
        standard_errors=None if fit.standard_errors is None else fit.standard_errors[:p],
        pilot=None if fit.pilot is None else _trim(fit.pilot, n, p),
        anchor=fit.anchor._replace(x=fit.anchor.x[:, :p]),
    )
