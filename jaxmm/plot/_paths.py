"""Plots along the grid of λ."""

import jax
import numpy as np
from matplotlib.axes import Axes

from jaxmm._results.fit import Fit, Path
from jaxmm._results.summary import column_labels, selected_by_size
from jaxmm.plot._style import GUIDE, ORDINARY, PLAIN_TEXT, SELECTED, axes_or_new, single_fit

_MOST_NAMED = 10  # the length of the default colour cycle


def cv_curve(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """The cross-validation loss against λ, with a band of one standard error and the chosen λ."""
    fit = single_fit(fit)
    path, ax = _sorted_path(fit), axes_or_new(ax)
    loss, error = np.asarray(path.cv_loss), np.asarray(path.cv_se)
    ax.plot(path.lams, loss, "o-", color=SELECTED, markersize=4, label="loss")
    ax.fill_between(
        path.lams, loss - error, loss + error,
        color=SELECTED, alpha=0.2, linewidth=0, label="± 1 standard error",
    )  # fmt: skip
    _draw_lam_axis(ax, fit)
    ax.set_ylabel("robust cross-validation loss")
    ax.legend(fontsize="small")
    return ax


def coef_path(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """Each coefficient as the penalty sees it, `coef * column_scales`, against λ.

    The ten largest at the chosen λ are coloured and named.
    """
    fit = single_fit(fit)
    path, ax = _sorted_path(fit), axes_or_new(ax)
    coefs = np.asarray(path.coefs * fit.column_scales)
    named = selected_by_size(fit)[:_MOST_NAMED]
    others = np.setdiff1d(np.flatnonzero(coefs.any(axis=0)), named)
    for j in others:
        ax.plot(path.lams, coefs[:, j], color=ORDINARY, linewidth=0.6)
    lines = [ax.plot(path.lams, coefs[:, j])[0] for j in named]
    _draw_lam_axis(ax, fit)
    ax.set_ylabel("coefficient × column scale")
    if lines:
        # The names go in afterwards, since a legend drops those that start with an underscore.
        legend = ax.legend(lines, [" "] * len(lines), fontsize="small", ncols=1 + len(lines) // 6)
        labels = column_labels(fit.feature_names, len(fit.coef))
        for text, j in zip(legend.get_texts(), named, strict=True):
            text.set(text=labels[j], **PLAIN_TEXT)
    return ax


def _sorted_path(fit: Fit) -> Path:
    if fit.path.cv_loss is None:
        raise ValueError(
            f"This {fit.estimator} fit has a single lambda, and so no path. Use a penalised"
            " estimator with `lam` left out or a vector."
        )
    order = np.argsort(fit.path.lams)
    return jax.tree.map(lambda x: x[order], fit.path)


def _draw_lam_axis(ax: Axes, fit: Fit) -> None:
    lams = np.asarray(fit.path.lams)
    if np.all(lams > 0) and fit.lam > 0:
        ax.set_xscale("log")
    else:
        ax.set_xscale("symlog", linthresh=min(lams[lams > 0], default=1), linscale=0.3)
    ax.axvline(float(fit.lam), color=GUIDE, linestyle="--", linewidth=1, label="chosen λ")
    ax.set_xlabel("λ")
