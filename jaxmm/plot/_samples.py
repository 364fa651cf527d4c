"""Plots of the samples, with the flagged ones named: predictions, residuals and leverages."""

import itertools
from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FixedLocator, StrMethodFormatter

from jaxmm._assessment.assessed import Assessed, assess, name_of, row_labels, unwrap
from jaxmm._assessment.figures import ROWS_PER_COMPONENT
from jaxmm._core.scales import NORMAL_QUARTILE
from jaxmm._records.options import Options
from jaxmm._records.request import ArrayLike
from jaxmm._results.fit import Fit
from jaxmm.plot._style import (
    FLAGGED,
    GUIDE,
    ORDINARY,
    PLAIN_TEXT,
    SELECTED,
    axes_or_new,
    fitted_rows,
    shortened,
    single_fit,
    uncrowded,
)

_MOST_NAMED = 30
_MOST_VECTOR_POINTS = 2000  # more would make an SVG or PDF file slow
_FONT_SIZE = 7.5
_MARGIN = 0.08
_MOST_ON_MAP = 12
_LINEAR_CUTOFFS = 10  # how far an axis may reach, in cutoffs, and stay linear
_ROUNDS = 3
_FAR = 1e100  # can still be squared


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


def outlier_map(
    fit: Fit, X: ArrayLike, *, cutoff: float = Options.outlier_cutoff, ax: Axes | None = None
) -> Axes:
    """Each row's residual, in scales, against its robust distance in the selected columns.

    Rows beyond the horizontal lines are outliers; rows right of the vertical line have leverage.
    The most extreme are named by the index of X. An axis with far points turns logarithmic.

    Args:
        fit: one data set's fit.
        X: (n, p), the data that was fitted.
        cutoff: where to draw the horizontal lines, if `Options.outlier_cutoff` was changed.
        ax: the axes to draw on.
    """
    fit = single_fit(fit)
    if not 0 < cutoff < np.inf:
        raise ValueError(f"cutoff must be a positive number of scales, not {cutoff!r}.")
    if fit.scale == 0:
        raise ValueError(
            "The fit is exact, so its scale is 0 and residuals cannot be standardised."
            " `fit.outliers` marks the rows that lie off it."
        )
    rows = np.flatnonzero(fit.mask)
    distances = robust_distances(fitted_rows(fit, X)[:, np.flatnonzero(fit.coef)])
    residuals = np.asarray(fit.residuals, np.float64)[rows] / float(fit.scale)
    residuals /= 1 if fit.noise is None else np.asarray(fit.noise)[rows]
    points, flagged = np.column_stack([distances, residuals]), np.asarray(fit.outliers)[rows]
    far = distance_cutoff(distances)

    ax = axes_or_new(ax)
    ax.scatter(distances[~flagged], residuals[~flagged], 14, ORDINARY, label="ordinary")
    ax.scatter(distances[flagged], residuals[flagged], 18, FLAGGED, marker="D", label="flagged")
    guide: dict[str, Any] = {"color": GUIDE, "linestyle": "--", "linewidth": 1}
    ax.axhline(cutoff, **guide)
    ax.axhline(-cutoff, **guide)
    if far > 0:
        ax.axvline(far, **guide)
    _compress(ax.xaxis, ax.set_xscale, distances, far or 1)
    _compress(ax.yaxis, ax.set_yscale, residuals, cutoff)
    ax.set(xlabel="robust distance in the selected columns", ylabel="residual / scale")
    ax.legend(fontsize="small")

    labels = row_labels(len(fit.mask), X)
    excess = np.maximum(np.abs(residuals) / cutoff, distances / (far or np.inf))
    extreme = np.argsort(-excess)[: np.sum(excess > 1)]
    for i in extreme[uncrowded(ax, points[extreme], (0.06, 0.04), _MOST_ON_MAP)]:
        ax.annotate(
            shortened(name_of(labels[rows[i]])), points[i], xytext=(-4, 2),
            textcoords="offset points", horizontalalignment="right", fontsize="x-small",
            **PLAIN_TEXT,
        )  # fmt: skip
    return ax


def _compress(axis: Axis, set_scale: Callable, values: np.ndarray, cutoff: float) -> None:
    """Go logarithmic beyond the bulk if far values would squeeze it, leaving it a fair share."""
    reach = np.abs(values).max()
    if reach > _LINEAR_CUTOFFS * cutoff:
        edge = 10 ** np.ceil(np.log10(cutoff))
        decades = np.log10(reach / edge)
        set_scale("symlog", linthresh=edge, linscale=max(1, decades))
        powers = 10 ** np.arange(0, decades + 1, np.ceil(decades / 4))
        ticks = edge * np.outer(powers, [0.5, 1, 2] if decades < 2 else [1]).ravel()
        axis.set_major_locator(FixedLocator([*-ticks[::-1], 0, *ticks]))
        axis.set_major_formatter(StrMethodFormatter("{x:g}"))


def robust_distances(X: np.ndarray) -> np.ndarray:
    """(n,): Mahalanobis-like distances, from spherical principal components scaled by their MAD.

    Each row has the same say in the directions, however far out it lies. With fewer than four rows
    a column, only the leading components count, since in all of them every row would be far out.
    """
    scores = _standardized(np.clip(X, -_FAR, _FAR))
    for _ in range(_ROUNDS if scores.size else 0):
        lengths = np.linalg.norm(scores, axis=1, keepdims=True)
        _, sizes, directions = np.linalg.svd(
            scores / np.where(lengths > 0, lengths, 1), full_matrices=False
        )
        directions = directions[sizes > 1e-6 * sizes[0]][: max(len(X) // ROWS_PER_COMPONENT, 1)]
        scores = _standardized(scores @ directions.T)
    return np.linalg.norm(scores, axis=1)


def distance_cutoff(distances: np.ndarray) -> float:
    """The bulk's 97.5% point, taking distance^(2/3) as normal, as it nearly is for a χ."""
    roots = distances ** (2 / 3)
    middle = np.median(roots)
    spread = np.median(np.abs(roots - middle)) / NORMAL_QUARTILE
    return float(middle + NormalDist().inv_cdf(0.975) * spread) ** 1.5


def _standardized(X: np.ndarray) -> np.ndarray:
    """Columns less their median, over their MAD or else their mean deviation; constants dropped."""
    centred = X - np.median(X, axis=0)
    deviations = np.abs(centred)
    mad = np.median(deviations, axis=0) / NORMAL_QUARTILE
    spreads = np.where(mad > 0, mad, deviations.mean(axis=0) * np.sqrt(np.pi / 2))
    return centred[:, spreads > 0] / spreads[spreads > 0]
