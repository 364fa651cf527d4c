"""One signed coefficient for each raw channel of a calibration."""

import numpy as np

from jaxmm._core import spectra
from jaxmm._records.pretreatment import Pretreatment
from jaxmm._results.calibration import Calibration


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
    parts = (
        share * _gradient(step, centre, np.asarray(fit.coef, float)) for step, share, fit in members
    )
    return sum(parts, np.zeros_like(centre))


def _stored_centre(model: Calibration) -> np.ndarray:
    for choice, anchor in zip(model.choices, model.fits.anchor.x, strict=True):
        if model.pretreatments[choice] == Pretreatment():
            return anchor.sum(axis=0, dtype=np.float64)
    raise ValueError(
        "With SNV the coefficients depend on the spectrum, and this calibration has stored no raw"
        " one. Pass the spectra that were fitted as X."
    )


def _gradient(step: Pretreatment, x: np.ndarray, coef: np.ndarray) -> np.ndarray:
    """Of `step.apply(x) @ coef`, by the chain rule. `jax.grad` would have to compile."""
    window = step.for_channels(len(x)).window
    shape = None if window is None else (window, step.degree, step.derivative)
    if step.snv_last:
        coef = _through_snv(x if shape is None else spectra.savitzky_golay(np, x, *shape), coef)
    if shape is not None:
        coef = spectra.savitzky_golay_transposed(coef, *shape)
    return _through_snv(x, coef) if step.snv and not step.snv_last else coef


def _through_snv(x: np.ndarray, coef: np.ndarray) -> np.ndarray:
    z, spread = spectra.snv(np, x), spectra.deviations(np, x)[1]
    return (coef - coef.mean() - z * np.mean(z * coef)) / np.where(spread > 0, spread, np.inf)
