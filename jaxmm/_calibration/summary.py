"""A Calibration as text."""

import textwrap
from typing import TYPE_CHECKING

import numpy as np

from jaxmm._records.status import Status
from jaxmm._results.summary import (
    column_labels,
    first_few,
    rmsecv_line,
    root_mean_square,
    row_weights,
)
from jaxmm._spectra.channels import Role
from jaxmm._spectra.pretreatment import usual_window

if TYPE_CHECKING:
    from jaxmm._calibration.model import Calibration

_MOST_BANDS, _WIDTH = 5, 86
_TREATMENTS = {
    Role.COVARIATE: "not channels, so used as they are",
    Role.NOISE: "noisy, so kept out of the pretreatments",
    Role.FILL: "constant or filled in, so not used",
    Role.COUNTER: "sample numbers, so not used",
}


def outcome_lines(model: "Calibration") -> list[str]:
    return [
        rmsecv_line(model),
        f"members: {np.count_nonzero(model.shares)}, flagged rows: {np.sum(model.outliers)}",
        *(textwrap.fill(x, _WIDTH, subsequent_indent="    ") for x in screening(model)),
        f"status: {Status(int(model.status)).name}",
    ]


def screening(model: "Calibration") -> list[str]:
    """What was found in the data, and what was done about it."""
    order, roles, first = model.channels[:3]
    labels = column_labels(model.feature_names, len(order))
    lines = []
    for role, done in _TREATMENTS.items():
        if len(columns := order[roles == role]):
            runs = np.split(columns, 1 + np.flatnonzero(np.abs(np.diff(columns)) != 1))
            names = [labels[x[0]] + f" to {labels[x[-1]]}" * (len(x) > 1) for x in runs]
            lines.append(f"{done}: {first_few(np.array(names), _MOST_BANDS)}")
    channels = order[roles == Role.CHANNEL]
    if np.any(np.diff(channels) < 0):
        lines.append("the channels were put in the order of their labels")
    if len(starts := np.unique(first[: len(channels)])[1:]):
        names = [labels[j] for j in order[starts]]
        lines.append(f"no filter crosses the gap before {first_few(np.array(names), _MOST_BANDS)}")
    if cells := np.sum(model.spikes):
        lines.append(f"spikes repaired: {cells} cell(s) in {np.count_nonzero(model.spikes)} row(s)")
    if rows := np.sum(model.censored):
        limit = model.readings[np.isfinite(model.readings)].sum() + model.fits.anchor.y[0, :2].sum()
        lines.append(
            f"{rows} rows at a limit of {limit:.4g} were not fitted, and no prediction passes it"
        )
    return lines


def member_lines(model: "Calibration") -> list[str]:
    lines = ["share  model       RMSECV  (unflagged)  pretreatment"]
    for m in np.argsort(-model.shares, kind="stable")[: np.count_nonzero(model.shares)]:
        overall = root_mean_square(np.asarray(model.fits.held_out_residuals)[m], row_weights(model))
        lines.append(
            f"{model.shares[m]:5.1%}  {model.estimators[m]:10}{overall:8.4g}"
            f"  {model.fits.scale[m]:11.4g}"
            f"  {model.pretreatments[model.choices[m]]}"
        )
    return lines


def band_lines(model: "Calibration") -> list[str]:
    kind = "Bands" if model.least_spread > 0 else "Columns"
    lines = [f"{part:5.0%}  {name}" for name, part in main_bands(model)]
    if not lines:
        return ["No column matters more than the others."]
    return [f"{kind} that matter most, and their importance:", *lines]


def main_bands(model: "Calibration") -> list[tuple[str, float]]:
    """The name and the importance of each."""
    order = model.channels.order
    importance = np.asarray(model.importance, np.float64)[order]
    labels = np.array(column_labels(model.feature_names, len(order)), object)[order]
    count = np.sum(model.channels.roles == Role.CHANNEL)
    is_spectrum = bool(model.least_spread > 0)
    found = find_bands(importance[:count], usual_window(count) if is_spectrum else 1)
    found += [
        slice(j, j + 1) for j in range(count, len(order)) if importance[j] > importance.mean()
    ]
    found.sort(key=lambda band: -importance[band].sum())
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
