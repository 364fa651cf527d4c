"""What the plots share: colours, new axes and labels."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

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
