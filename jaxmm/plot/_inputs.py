"""The checks on what a plot is given."""

import jax
import numpy as np

from jaxmm import _data
from jaxmm._fit import Fit
from jaxmm._fitting.request import ArrayLike
from jaxmm._status import Status


def single_fit(fit: Fit) -> Fit:
    """`fit` on the host, if it is one data set's and has estimates."""
    if not isinstance(fit, Fit):
        raise TypeError(
            f"fit must be a jaxmm.Fit, not {type(fit).__name__}. A fitted regressor of"
            " jaxmm.sklearn keeps its own as `fit_`."
        )
    if _data.is_traced(fit):
        raise ValueError("A traced fit has no values to plot. Return it from jit or vmap first.")
    fit = jax.device_get(fit)
    if np.ndim(fit.status):
        raise ValueError(
            f"fit is a batch of shape {fit.status.shape}. Plot one data set's:"
            " jax.tree.map(lambda x: x[i], fit)."
        )
    status = Status(int(fit.status))
    if status.is_fault:
        raise ValueError(f"The fit failed, so there is nothing to plot. {status.message}")
    return fit


def fitted_rows(fit: Fit, X: ArrayLike) -> np.ndarray:
    """The unmasked rows of the X that was fitted, in float64."""
    names = _data.column_names(X)
    values = _data.on_host(_data.as_numbers(X, "X")).astype(np.float64)
    shape = len(fit.mask), len(fit.coef)
    if values.shape != shape:
        raise ValueError(f"X must be the fitted data, of shape {shape}, not {values.shape}.")
    fit._check_columns(shape, names)
    mask = np.asarray(fit.mask)
    _data.check_finite(values, "X", mask, names, "Pass the data that was fitted.")
    return values[mask]
