"""Predictions and residuals, sample by sample."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxmm._assessment.models import unwrap
from jaxmm._assessment.samples import Samples, assess
from jaxmm._records.request import ArrayLike
from jaxmm.plot import _points
from jaxmm.plot._style import GUIDE, axes_or_new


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


def draw_predicted(own: Samples, test: Samples | None, ax: Axes | None) -> Axes:
    points, ax = _points.gather(own, test), axes_or_new(ax)
    limits = _points.view(points.xy.ravel(), np.repeat(points.flagged, 2), reach=1)
    ax.set(xlim=limits, ylim=limits, xlabel="reference", ylabel="predicted")
    ax.plot(limits, limits, color=GUIDE, linewidth=0.8, zorder=0.5)
    _points.draw(ax, points, _kind(own))
    return ax


def draw_residuals(own: Samples, test: Samples | None, ax: Axes | None) -> Axes:
    points, ax = _points.gather(own, test), axes_or_new(ax)
    errors, flagged = points.errors, points.flagged
    ax.set(
        xlim=_points.view(points.xy[:, 1], flagged, reach=1),
        ylim=_points.view(np.append(errors, -errors), np.tile(flagged, 2), reach=2),
        xlabel="predicted",
        ylabel="reference − predicted",
    )
    ax.axhline(0, color=GUIDE, linewidth=0.8, zorder=0.5)
    _points.draw(ax, points._replace(xy=np.column_stack([points.xy[:, 1], errors])), _kind(own))
    return ax


def _kind(own: Samples) -> str:
    return "calibration" if own.held_out is None else "cross-validation"
