"""The checks on what a plot is given."""

import numpy as np

from jaxmm._assessment.models import has_row_count, n_columns, single
from jaxmm._inputs.arrays import as_numbers, on_host
from jaxmm._inputs.data import check_finite
from jaxmm._inputs.labels import check_fitted_columns
from jaxmm._records.request import ArrayLike
from jaxmm._results.calibration import Result
from jaxmm._results.fit import Fit
from jaxmm._results.summary import column_labels


def single_fit(fit: Fit) -> Fit:
    """`fit` on the host, if it is one data set's and has estimates."""
    if not isinstance(fit, Fit):
        raise TypeError(
            f"fit must be a jaxmm.Fit, not {type(fit).__name__}. A fitted regressor of"
            " jaxmm.sklearn keeps its own as `fit_`, and a Calibration has those of its `members`."
        )
    return single(fit)


def fitted_rows(fit: Result, X: ArrayLike) -> np.ndarray:
    """The unmasked rows of the X that was fitted, in float64."""
    values = on_host(as_numbers(X, "X")).astype(np.float64)
    shape = len(fit.mask), n_columns(fit)
    if values.shape[1:] != shape[1:] or not has_row_count(fit, len(values)):
        raise ValueError(f"X must be the fitted data, of shape {shape}, not {values.shape}.")
    check_fitted_columns(X, "X", fit.feature_names)
    mask, cure = np.asarray(fit.mask[: len(values)]), "Pass the data that was fitted."
    check_finite(values, "X", mask, fit.feature_names, cure, for_fitting=False)
    return values[mask]


def column_axis(
    positions: np.ndarray | None, names: tuple[str, ...] | None, p: int
) -> tuple[np.ndarray, list[str]]:
    """Each column's place and label. Without `positions` the columns are counted."""
    if positions is None:
        return np.arange(p), column_labels(names, p)
    return positions, [f"{at:.6g}" for at in positions]


def column_positions(
    wavelengths: ArrayLike | None, names: tuple[str, ...] | None, p: int
) -> np.ndarray | None:
    """Where to draw the columns: at `wavelengths`, or at their names if those are numbers."""
    if wavelengths is not None:
        positions = on_host(as_numbers(wavelengths, "wavelengths"))
        if positions.shape != (p,) or not np.isfinite(positions).all():
            raise ValueError(f"wavelengths must be {p} finite numbers, one per column.")
        check_fitted_columns(wavelengths, "wavelengths", names)
        return positions
    try:
        positions = np.array([float(name) for name in names or ()])
    except ValueError:
        return None
    return positions if names and np.isfinite(positions).all() else None
