"""What the plots share: colours, new axes, labels, and the checks on what they are given."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxmm._assessment.assessed import has_row_count, n_columns, single
from jaxmm._inputs.arrays import as_numbers, on_host
from jaxmm._inputs.data import check_finite
from jaxmm._inputs.labels import check_fitted_columns
from jaxmm._records.request import ArrayLike
from jaxmm._results.fit import Fit
from jaxmm._results.result import Result
from jaxmm._results.summary import column_labels

ORDINARY, FLAGGED, SELECTED, GUIDE = "0.6", "tab:red", "tab:blue", "0.25"
# A column's name is not a formula, whatever dollar signs or underscores it holds.
PLAIN_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    # Only here, so that a caller with a Figure of its own starts no GUI backend.
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def name_columns(ax: Axes, labels: list[str] | None) -> None:
    """Label an x axis that counts the columns."""
    ax.set_xlabel("column")
    if labels:
        ticks = MaxNLocator(6, integer=True).tick_values(0, len(labels) - 1)
        shown = [int(j) for j in ticks if j in range(len(labels))]
        ax.set_xticks(shown, [shortened(labels[j]) for j in shown], **PLAIN_TEXT)


def name_largest(
    ax: Axes, x: np.ndarray, columns: np.ndarray, labels: list[str], most: int
) -> None:
    """Along the top, name the first of `columns` that there is room for. They lie at `x`."""
    points = np.column_stack([x[columns], np.full(len(columns), ax.dataLim.y1)])
    for j in columns[uncrowded(ax, points, (0.03, np.inf), most)]:
        ax.annotate(
            shortened(labels[j]), (x[j], 1), xycoords=ax.get_xaxis_transform(),
            xytext=(0, 3), textcoords="offset points", rotation=90,
            horizontalalignment="center", color=SELECTED, fontsize="x-small", **PLAIN_TEXT,
        )  # fmt: skip


def shortened(name: str) -> str:
    """Both ends are kept, since names often differ only in a number at the end."""
    return name if len(name) <= 24 else f"{name[:11]}...{name[-10:]}"


def uncrowded(ax: Axes, points: np.ndarray, gap: tuple[float, float], most: int) -> list[int]:
    """Which `points` (m, 2) to label, earlier ones first, `gap` apart as shares of the axes."""
    ax.autoscale_view()
    places = (ax.transData - ax.transAxes).transform(points)
    chosen: list[int] = []
    for i, place in enumerate(places):
        if len(chosen) < most and np.any(np.abs(places[chosen] - place) >= gap, axis=1).all():
            chosen.append(i)
    return chosen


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
