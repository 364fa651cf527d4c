"""Residuals against leverage."""

from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FixedLocator, StrMethodFormatter

from jaxmm._assessment.figures import ROWS_PER_COMPONENT
from jaxmm._assessment.samples import name_of, row_labels
from jaxmm._core.scales import NORMAL_QUARTILE
from jaxmm._records.options import Options
from jaxmm._records.request import ArrayLike
from jaxmm._results.fit import Fit
from jaxmm.plot._style import (
    FLAGGED,
    GUIDE,
    ORDINARY,
    PLAIN_TEXT,
    axes_or_new,
    fitted_rows,
    shortened,
    single_fit,
    uncrowded,
)

_MOST_NAMED = 12
_LINEAR_CUTOFFS = 10  # how far an axis may reach, in cutoffs, and stay linear
_ROUNDS = 3
_FAR = 1e100  # can still be squared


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
    for i in extreme[uncrowded(ax, points[extreme], (0.06, 0.04), _MOST_NAMED)]:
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
