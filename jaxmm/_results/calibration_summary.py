"""A Calibration as text."""

import numpy as np

from jaxmm._host import forks
from jaxmm._records.ensemble import Ensemble
from jaxmm._records.pretreatment import usual_window
from jaxmm._records.status import Status
from jaxmm._results import summary as text
from jaxmm._results.errors import root_mean_square, row_weights

_MOST_BANDS = 5


def brief(model: Ensemble) -> str:
    if not text.holds_estimates(model):
        return f"Calibration(shares={model.shares!r})"
    model = forks.device_get(model)
    return "\n  ".join(text.headline(model, _outcome(model)))


def summary(model: Ensemble) -> str:
    return text.compose(model, _outcome, lambda model: [*_members(model), "", *_bands(model)])


def _outcome(model: Ensemble) -> list[str]:
    if lines := text.without_a_fit(model, "calibrate", model.importance.shape[-1]):
        return lines
    return [
        text.title(model, "calibrate", len(model.importance)),
        text.cross_validation(model),
        f"members: {np.count_nonzero(model.shares)}, flagged rows: {np.sum(model.outliers)}",
        f"status: {Status(int(model.status)).name}",
    ]


def _members(model: Ensemble) -> list[str]:
    lines = ["share  model       RMSECV  (unflagged)  pretreatment"]
    for m in np.argsort(-model.shares, kind="stable")[: np.count_nonzero(model.shares)]:
        overall = root_mean_square(np.asarray(model.fits.held_out_residuals)[m], row_weights(model))
        lines.append(
            f"{model.shares[m]:5.1%}  {model.estimators[m]:10}{overall:8.4g}"
            f"  {model.fits.scale[m]:11.4g}"
            f"  {model.pretreatments[model.choices[m]]}"
        )
    return lines


def _bands(model: Ensemble) -> list[str]:
    kind = "Bands" if model.least_spread > 0 else "Columns"
    lines = [f"{part:5.0%}  {name}" for name, part in main_bands(model)]
    if not lines:
        return ["No column matters more than the others."]
    return [f"{kind} that matter most, and their importance:", *lines]


def main_bands(model: Ensemble) -> list[tuple[str, float]]:
    """The name and the importance of each."""
    importance = np.asarray(model.importance, np.float64)
    labels = text.column_labels(model.feature_names, len(importance))
    is_spectrum = bool(model.least_spread > 0)
    found = find_bands(importance, usual_window(len(importance)) if is_spectrum else 1)
    bands = []
    for band in found[:_MOST_BANDS]:
        first, last = labels[band.start], labels[band.stop - 1]
        name = first if band.stop - band.start == 1 else f"{first} to {last}"
        bands.append((name, float(importance[band].sum())))
    return bands


def find_bands(importance: np.ndarray, window: int) -> list[slice]:
    """The peaks of the moving mean, each down to half its height, with the largest part first."""
    smooth = np.convolve(importance, np.ones(window) / window, "same")
    free, bands = np.ones(len(smooth), bool), []
    while (heights := np.where(free, smooth, 0)).max() > importance.mean():
        peak = heights.argmax()
        ends = np.flatnonzero(~free | (smooth < smooth[peak] / 2) | (window == 1))
        start = ends[ends < peak].max(initial=-1) + 1
        band = slice(start, ends[ends > peak].min(initial=len(smooth)))
        free[band] = False
        is_flank = window > 1 and smooth[max(peak - 1, 0) : peak + 2].max() > smooth[peak]
        if not is_flank:
            bands.append(band)
    return sorted(bands, key=lambda band: -importance[band].sum())
