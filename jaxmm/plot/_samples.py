"""Plots of the samples' predictions and residuals, with the flagged ones named."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from jaxmm._assessment.samples import Assessed, assess, unwrap
from jaxmm._records.request import ArrayLike
from jaxmm.plot._style import FLAGGED, GUIDE, PLAIN_TEXT, SELECTED, axes_or_new, shortened

_MOST_NAMED = 30
_MOST_VECTOR_POINTS = 2000  # more would make an SVG or PDF file slow
_FONT_SIZE = 7.5
_MARGIN = 0.08


class Points(NamedTuple):
    xy: np.ndarray  # (m, 2)
    names: np.ndarray
    flagged: np.ndarray
    is_test: np.ndarray
    errors: np.ndarray


def gather(own: Assessed, test: Assessed | None) -> Points:
    """The unmasked samples at (reference, prediction), cross-validated where that is possible."""
    parts, usual = [], own.reference[own.good]
    spread = np.ptp(usual) if len(usual) else np.inf
    for samples in [own] if test is None else [own, test]:
        y, errors = samples.reference, samples.errors
        # The difference of two absurd numbers has no digits left.
        lost = np.abs(y) * np.finfo(np.float32).eps > np.abs(samples.prediction) + spread
        xy = np.column_stack([y, np.where(lost, samples.prediction, y - errors)])
        is_test = np.full(len(y), samples is test)
        fields = xy, np.array(samples.names, object), samples.outlier, is_test, errors
        parts.append([x[samples.counts > 0] for x in fields])
    return Points(*map(np.concatenate, zip(*parts, strict=True)))


def view(values: np.ndarray, flagged: np.ndarray, reach: float) -> tuple[float, float]:
    """Limits for the unflagged values, and for the others within `reach` times their range."""
    bulk = values if flagged.all() else values[~flagged]
    low, high = bulk.min(), bulk.max()
    span = (high - low) or abs(high) or 1.0
    near = values[(values >= low - reach * span) & (values <= high + reach * span)]
    margin = _MARGIN * (np.ptp(near) or span)
    return near.min() - margin, near.max() + margin


def draw(ax: Axes, points: Points, own_label: str) -> None:
    """Within the limits that `ax` has. A point beyond them is drawn at the edge, as a cross."""
    low, high = np.transpose([ax.get_xlim(), ax.get_ylim()])
    inset = 0.35 * _MARGIN * (high - low)
    xy = np.clip(np.nan_to_num(points.xy), low + inset, high - inset)
    beyond, flagged, is_test = np.any(xy != points.xy, axis=1), points.flagged, points.is_test
    kinds = {
        own_label: (~flagged & ~is_test, "0.5", "o"),
        "test": (~flagged & is_test, SELECTED, "^"),
        "flagged": (flagged & ~beyond & ~is_test, FLAGGED, "D"),
        "test, flagged": (flagged & ~beyond & is_test, FLAGGED, "v"),
        "off the scale": (flagged & beyond, FLAGGED, "X"),
    }
    for label, (rows, color, marker) in kinds.items():
        if rows.any():
            ax.scatter(
                xy[rows, 0], xy[rows, 1], 40 if marker == "X" else 20, color, marker=marker,
                linewidths=0, label=label, rasterized=bool(rows.sum() > _MOST_VECTOR_POINTS),
            )  # fmt: skip
    ax.legend(
        fontsize="small", loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False,
        borderaxespad=0, handletextpad=0.1, columnspacing=0.8,
    )  # fmt: skip
    worst = np.argsort(-np.abs(points.errors), kind="stable")
    worst = worst[flagged[worst]][:_MOST_NAMED]
    _name(ax, xy[worst], points.names[worst])


def _name(ax: Axes, xy: np.ndarray, names: np.ndarray) -> None:
    """Put each name at the nearest free place beside its point, or leave it out if none is."""
    size = np.array(ax.bbox.size) * 72 / ax.figure.dpi
    places = (ax.transData - ax.transAxes).transform(xy) * size
    taken = [(x - 3, x + 3, y) for x, y in places]  # left, right and height, in points
    for point, (x, y), name in zip(xy, places, names, strict=True):
        name = shortened(name)
        width = 0.65 * _FONT_SIZE * len(name)
        for lines, side in itertools.product((0, 1, -1, 2, -2, 3, -3, 4, -4, 5, -5), (1, -1)):
            offset = side * (5 + 3 * abs(lines)), 1.25 * _FONT_SIZE * lines
            left, right = sorted([x + offset[0], x + offset[0] + side * width])
            height = y + offset[1]
            inside = (
                left > 0 and right < size[0] and _FONT_SIZE / 2 < height < size[1] - _FONT_SIZE / 2
            )
            if inside and all(
                right < a or left > b or abs(height - c) > _FONT_SIZE for a, b, c in taken
            ):
                taken.append((left, right, height))
                leader = {"arrowstyle": "-", "color": GUIDE, "linewidth": 0.4, "shrinkA": 0}
                ax.annotate(
                    name, point, xytext=offset, textcoords="offset points", fontsize=_FONT_SIZE,
                    horizontalalignment="left" if side > 0 else "right", verticalalignment="center",
                    arrowprops=leader | {"relpos": (side < 0, 0.5)} if lines else None,
                    **PLAIN_TEXT,
                )  # fmt: skip
                break


def predicted(
    model: Any,
    X: ArrayLike,
    y: ArrayLike,
    X_test: ArrayLike | None = None,
    y_test: ArrayLike | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Predicted against reference values, with the flagged samples labelled by name.

    The calibration samples stand at their cross-validated predictions, if the model has those.
    The 30 worst flagged samples are named, as far as there is room.

    Args:
        model, X, y, X_test, y_test: as in `jaxmm.report`.
        ax: the axes to draw on.
    """
    return draw_predicted(*assess(unwrap(model), X, y, X_test, y_test), ax)


def residuals(
    model: Any,
    X: ArrayLike,
    y: ArrayLike,
    X_test: ArrayLike | None = None,
    y_test: ArrayLike | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Reference less predicted values, against the predicted ones. Otherwise as `predicted`."""
    return draw_residuals(*assess(unwrap(model), X, y, X_test, y_test), ax)


def draw_predicted(own: Assessed, test: Assessed | None, ax: Axes | None) -> Axes:
    points, ax = gather(own, test), axes_or_new(ax)
    limits = view(points.xy.ravel(), np.repeat(points.flagged, 2), reach=1)
    ax.set(xlim=limits, ylim=limits, xlabel="reference", ylabel="predicted")
    ax.plot(limits, limits, color=GUIDE, linewidth=0.8, zorder=0.5)
    draw(ax, points, _kind(own))
    return ax


def draw_residuals(own: Assessed, test: Assessed | None, ax: Axes | None) -> Axes:
    points, ax = gather(own, test), axes_or_new(ax)
    errors, flagged = points.errors, points.flagged
    ax.set(
        xlim=view(points.xy[:, 1], flagged, reach=1),
        ylim=view(np.append(errors, -errors), np.tile(flagged, 2), reach=2),
        xlabel="predicted",
        ylabel="reference − predicted",
    )
    ax.axhline(0, color=GUIDE, linewidth=0.8, zorder=0.5)
    draw(ax, points._replace(xy=np.column_stack([points.xy[:, 1], errors])), _kind(own))
    return ax


def _kind(own: Assessed) -> str:
    return "calibration" if own.held_out is None else "cross-validation"
