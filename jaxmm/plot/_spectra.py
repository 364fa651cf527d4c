"""The spectra, with the selected wavelengths marked."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from jaxmm._inputs.labels import column_names
from jaxmm._records.request import ArrayLike
from jaxmm._results.fit import Fit
from jaxmm._results.summary import selected_by_size
from jaxmm.plot._inputs import column_axis, column_positions, fitted_rows, single_fit
from jaxmm.plot._style import (
    FLAGGED,
    ORDINARY,
    SELECTED,
    axes_or_new,
    name_columns,
    name_largest,
)

_MOST_NAMED = 20


def spectra(
    fit: Fit, X: ArrayLike, *, wavelengths: ArrayLike | None = None, ax: Axes | None = None
) -> Axes:
    """The rows of X as curves, the flagged ones in red, with a line at each selected column.

    A line is the stronger, the larger its term. The largest are named along the top.

    Args:
        fit: one data set's fit.
        X: (n, p), the data that was fitted, or the same rows and columns before preprocessing.
        wavelengths: (p,) positions of the columns. By default their names, if those are numbers.
        ax: the axes to draw on.
    """
    fit = single_fit(fit)
    curves, flagged = fitted_rows(fit, X), np.asarray(fit.outliers[fit.mask])
    names = fit.feature_names or column_names(X)
    positions = column_positions(wavelengths, names, len(fit.coef))
    x, labels = column_axis(positions, names, len(fit.coef))

    ax, order = axes_or_new(ax), np.argsort(x)
    for rows, color, label in (~flagged, ORDINARY, "ordinary"), (flagged, FLAGGED, "flagged"):
        if rows.any():
            segments = [np.column_stack([x, curve])[order] for curve in curves[rows]]
            ax.add_collection(
                LineCollection(segments, colors=color, linewidths=0.5, alpha=0.7, label=label)
            )
    selected = selected_by_size(fit)
    if len(selected):
        sizes = np.abs(np.asarray(fit.coef * fit.column_scales, np.float64))[selected]
        ax.vlines(
            x[selected], 0, 1, transform=ax.get_xaxis_transform(), colors=SELECTED,
            linewidths=0.4 + 1.2 * sizes / sizes[0], zorder=0.5, label="selected",
        )  # fmt: skip
    ax.margins(x=0)
    _keep_bulk_in_view(ax, curves, flagged)
    ax.legend(fontsize="small", loc="upper right")

    if positions is None:
        name_columns(ax, labels if names else None)
    name_largest(ax, x, selected, labels, _MOST_NAMED)
    return ax


def _keep_bulk_in_view(ax: Axes, curves: np.ndarray, flagged: np.ndarray) -> None:
    """Let a flagged row's spike, or its -9999, run off the axes and not flatten the rest."""
    bulk = curves if flagged.all() else curves[~flagged]
    low, high = bulk.min(), bulk.max()
    span = high - low
    if span > 0 and (curves.min() < low - span or curves.max() > high + span):
        ax.set_ylim(low - 0.1 * span, high + 0.1 * span)
