"""Plots along the columns: the spectra, the coefficients and the flagged cells."""

from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from jaxmm._assessment.assessed import unwrap
from jaxmm._assessment.figures import regression_vector
from jaxmm._calibration.model import Calibration
from jaxmm._estimators.cleaning import CleanedCells
from jaxmm._inputs.arrays import as_numbers, is_traced, on_host
from jaxmm._inputs.labels import Names, check_fitted_columns, column_names
from jaxmm._records.request import ArrayLike
from jaxmm._results.fit import Fit
from jaxmm._results.result import Result
from jaxmm._results.summary import column_labels, selected_by_size
from jaxmm.plot._style import (
    FLAGGED,
    GUIDE,
    ORDINARY,
    SELECTED,
    axes_or_new,
    column_axis,
    column_positions,
    fitted_rows,
    name_columns,
    name_largest,
    single_fit,
)

_MOST_NAMED = 20
_MOST_STEMS = 100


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
        coef = np.asarray(cast(Fit, result).coef, float)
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


def flagged_cells(
    cleaned: CleanedCells,
    X: ArrayLike | None = None,
    *,
    wavelengths: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A map of the cells that `clean_cells` replaced, with row 0 at the top.

    Args:
        cleaned: one data set's result of `clean_cells`.
        X: (n, p), the data before cleaning. It tells cells that were too high, too low and missing
            apart.
        wavelengths: (p,) positions of the columns. By default their names, if those are numbers.
        ax: the axes to draw on.
    """
    flagged, names = _flags(cleaned), cleaned.feature_names
    n, p = flagged.shape
    kinds = {"flagged": (flagged, FLAGGED, "s")}
    if X is not None:
        given, values = on_host(as_numbers(X, "X")), on_host(cleaned.values)
        if given.shape != (n, p):
            raise ValueError(f"X must be the data before cleaning, {n, p}, not {given.shape}.")
        check_fitted_columns(X, "X", names)
        kinds = {
            "too high": (flagged & (given >= values), FLAGGED, "^"),
            "too low": (flagged & (given < values), SELECTED, "v"),
            "missing": (flagged & np.isnan(given), ORDINARY, "s"),
        }
    positions = column_positions(wavelengths, names, p)
    x = np.arange(p) if positions is None else positions

    ax = axes_or_new(ax)
    ax.update_datalim([(x.min(), 0), (x.max(), 0)])
    for label, (cells, color, marker) in kinds.items():
        rows, columns = np.nonzero(cells)
        if len(rows):
            ax.scatter(x[columns], rows, 12, color, marker=marker, linewidths=0, label=label)
    ax.autoscale_view()
    ax.set(ylim=(n - 0.5, -0.5), ylabel="row")
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    if positions is None:
        name_columns(ax, column_labels(names, p) if names else None)
    if flagged.any():
        ax.legend(fontsize="small", loc="lower right", bbox_to_anchor=(1, 1), ncols=3)
    return ax


def _flags(cleaned: CleanedCells) -> np.ndarray:
    if not isinstance(cleaned, CleanedCells):
        raise TypeError(
            f"cleaned must be the result of jaxmm.clean_cells, not {type(cleaned).__name__}. A"
            " fitted CellCleaner keeps its own as `cleaned_`."
        )
    if is_traced(cleaned):
        raise ValueError(
            "Cells have no values to plot while they are traced inside jax.jit or jax.vmap. Return"
            " them from there first."
        )
    if np.ndim(cleaned.flagged) != 2:
        raise ValueError(
            "cleaned is a batch. Take out data set i, with jax.tree.map(lambda x: x[i], cleaned)."
        )
    return on_host(cleaned.flagged)
