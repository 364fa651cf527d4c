"""One signed coefficient for each raw channel of a calibration."""

import dataclasses

import numpy as np

from jaxmm._calibration.model import Calibration
from jaxmm._spectra.channels import Channels, Role, kept_columns, treat, treated_columns
from jaxmm._spectra.pretreatment import Pretreatment, deviations, savitzky_golay_transposed, snv


def regression_vector(model: Calibration, X: np.ndarray | None) -> np.ndarray:
    """(p,): the derivative of the prediction by each channel, at the mean of the spectra X.

    Filters are linear, so without SNV it is the same at every spectrum, and X may be None.
    """
    members = model.members
    if X is not None:
        centre = X.mean(axis=0)
    elif any(member.pretreatment.snv for member in members):
        centre = _stored_centre(model)
    else:
        centre = np.zeros(len(model.importance))
    total = np.zeros(len(centre))
    for share, choice, coef in zip(model.shares, model.choices, model.fits.coef, strict=True):
        if share > 0:
            x, own = (np.asarray(a, float)[model.channels.order] for a in (centre, coef))
            total += share * _gradient(model.channels, model.pretreatments[choice], x, own)
    return model.channels.restored(np, total)


def _stored_centre(model: Calibration) -> np.ndarray:
    for choice, anchor in zip(model.choices, model.fits.anchor.x, strict=True):
        if model.pretreatments[choice] == Pretreatment():
            return anchor.sum(axis=0, dtype=np.float64)
    raise ValueError(
        "With SNV the coefficients depend on the spectrum, and this calibration has stored no raw"
        " one. Pass the spectra that were fitted as X."
    )


def _gradient(
    channels: Channels, step: Pretreatment, x: np.ndarray, coef: np.ndarray
) -> np.ndarray:
    """Of the pretreated x times `coef`, both arranged. `jax.grad` would have to compile."""
    kept, used = kept_columns(channels, step), treated_columns(channels, step)
    own = np.where(used, coef, 0)
    if step.snv_last:
        unscaled = dataclasses.replace(step, snv=False, snv_last=False)
        own = _through_snv(treat(np, channels, unscaled, x[None])[0], own, used)
    if step.window is not None:
        for first in np.unique(channels.first[used]):
            run = slice(first, channels.last[first] + 1)
            own[run] = savitzky_golay_transposed(
                own[run], step.window, step.degree, step.derivative
            )
    if step.snv and not step.snv_last:
        own = _through_snv(x, own, channels.roles == Role.CHANNEL)
    return np.where(kept, coef, own)


def _through_snv(x: np.ndarray, coef: np.ndarray, used: np.ndarray) -> np.ndarray:
    if not used.any():
        return coef
    z, spread = snv(np, x, used), deviations(np, x, used)[1]
    slopes = coef - coef.mean(where=used) - z * np.mean(z * coef, where=used)
    return np.where(used, slopes, 0) / np.where(spread > 0, spread, np.inf)
