"""Samples as points, with the flagged ones named."""

import itertools
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from jaxmm._assessment.samples import Samples
from jaxmm.plot._style import FLAGGED, GUIDE, PLAIN_TEXT, SELECTED, shortened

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


def gather(own: Samples, test: Samples | None) -> Points:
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
