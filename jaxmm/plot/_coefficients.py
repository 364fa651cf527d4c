"""Signed coefficients along the spectrum."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxmm._assessment.models import unwrap
from jaxmm._assessment.regression_vector import regression_vector
from jaxmm._inputs.labels import Names
from jaxmm._records.request import ArrayLike
from jaxmm._results.calibration import Calibration, Result
from jaxmm.plot._inputs import column_axis, column_positions, fitted_rows
from jaxmm.plot._style import GUIDE, SELECTED, axes_or_new, name_columns, name_largest

_MOST_STEMS = 100


def coefficients(
    model: Any,
    X: ArrayLike | None = None,
    *,
    wavelengths: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The change in the prediction per unit of each column, with the largest ones named.

    A calibration's members are added up and carried back through their pretreatments, to the raw
    channels. SNV is not linear, so its part is the slope at the mean spectrum.

    Args:
        model: as in `jaxmm.report`. A pipeline's columns are those that reach its last step.
        X: (n, p), the data that was fitted. Without it, a calibration takes the central spectrum
            that it has stored, and a pipeline may not know the names of its columns.
        wavelengths: (p,) positions of the columns. By default their names, if those are numbers.
        ax: the axes to draw on.
    """
    fitted, good = unwrap(model), None
    result = fitted.result
    if X is not None:
        good = fitted_rows(result, fitted.transform(X))[~result.outliers[result.mask]]
    return draw_coefficients(result, good, fitted.column_names(X), wavelengths, ax)


def draw_coefficients(
    result: Result,
    good_rows: np.ndarray | None,
    names: Names | None,
    wavelengths: ArrayLike | None,
    ax: Axes | None,
) -> Axes:
    if isinstance(result, Calibration):
        coef = regression_vector(result, good_rows)
    else:
        coef = np.asarray(result.coef, float)
    positions = column_positions(wavelengths, names, len(coef))
    x, labels = column_axis(positions, names, len(coef))
    selected, order = np.flatnonzero(coef), np.argsort(x)

    ax = axes_or_new(ax)
    ax.plot([x.min(), x.max()], [0, 0], color=GUIDE, linewidth=0.8)
    if len(selected) > _MOST_STEMS:
        ax.plot(x[order], coef[order], color=SELECTED, linewidth=0.9, label="coefficient")
    else:
        ax.vlines(x[selected], 0, coef[selected], colors=SELECTED, linewidths=1)
        ax.plot(x[selected], coef[selected], "o", color=SELECTED, markersize=3, label="coefficient")
    ax.margins(x=0.01)
    ax.set_ylabel("coefficient")
    if positions is None:
        name_columns(ax, labels if names else None)
    name_largest(ax, x, selected[np.argsort(-np.abs(coef[selected]), kind="stable")], labels, 8)
    return ax
