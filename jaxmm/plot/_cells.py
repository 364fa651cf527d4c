"""Where the flagged cells lie."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxmm._cleaning.cleaned import CleanedCells
from jaxmm._inputs.arrays import as_numbers, is_traced, on_host
from jaxmm._inputs.labels import check_fitted_columns
from jaxmm._records.request import ArrayLike
from jaxmm._results.summary import column_labels
from jaxmm.plot._inputs import column_positions
from jaxmm.plot._style import FLAGGED, ORDINARY, SELECTED, axes_or_new, name_columns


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
