"""What a report says: the figures of merit, the test set's verdict, leverages and coefficients."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxmm._assessment.assessed import Assessed
from jaxmm._calibration.model import Calibration
from jaxmm._inputs.labels import Names
from jaxmm._results.fit import Fit
from jaxmm._results.result import Result
from jaxmm._results.summary import root_mean_square
from jaxmm._spectra.channels import Channels, Role, kept_columns, treat, treated_columns
from jaxmm._spectra.pretreatment import Pretreatment, deviations, savitzky_golay_transposed, snv

_CHANCE = 0.01  # that a check blames a sound model
_USUAL_SHARE = 0.05  # of sound samples that are flagged, or outside
_USUAL_GROWTH = 1.2  # from the RMSECV, which is somewhat low, to the RMSEP
ROWS_PER_COMPONENT = 4


class Figures(NamedTuple):
    n: int = 0
    rmse: float = np.nan
    bias: float = np.nan
    slope: float = np.nan
    r2: float = np.nan
    rpd: float = np.nan


def figures_of_merit(y: np.ndarray, errors: np.ndarray, weights: np.ndarray) -> Figures:
    """For the errors e = y − ŷ of the n rows that have a weight, with weighted means:

        rmse = √mean(e²)      bias = mean(e)      slope = cov(y, ŷ) / var(y)
        r2 = 1 − Σ e² / Σ (y − mean y)²           rpd = sd(y) / √(rmse² − bias²)

    sd divides by n − 1. `rmse` and `r2` are `RMSEP` and `R2` of pls (Mevik and Wehrens, 2007), and
    all five are those of `regres` in mdatools (Kucheryavskiy, 2020). The last three are NaN if y
    is constant.
    """
    y, errors, weights = (x[weights > 0] for x in (y, errors, weights))
    if not (n := len(y)):
        return Figures()
    shares = weights / weights.sum()
    rmse, bias = root_mean_square(errors, shares), float(shares @ errors)
    if np.ptp(y) == 0:
        return Figures(n, rmse, bias)
    centred = y - shares @ y
    spread, scatter = np.array([root_mean_square(x, shares) for x in (centred, errors - bias)])
    with np.errstate(divide="ignore", over="ignore"):
        slope = 1 - shares @ ((centred / spread) * ((errors - bias) / spread))
        r2, rpd = 1 - (rmse / spread) ** 2, spread * np.sqrt(n / (n - 1)) / scatter
    return Figures(n, rmse, bias, float(slope), float(r2), float(rpd))


class Confirmation(NamedTuple):
    confirms: bool
    text: str


def confirmation_by(own: Assessed, test: Assessed) -> Confirmation:
    """Binomial tests of the numbers of flagged and outside samples, and an F-test of the errors."""
    n, flagged = len(test.reference), int(test.outlier.sum())
    outside = 0 if test.outside is None else int(test.outside.sum())
    promised = root_mean_square(own.errors, own.counts * own.good)
    found = root_mean_square(test.errors, test.counts * test.good)
    by_chance = np.sqrt(special.fdtri(n - flagged, own.good.sum(), 1 - _CHANCE))
    yardstick = "RMSEC" if own.held_out is None else "RMSECV"

    def are_many(count: int, usual: float) -> bool:
        return 2 * count > n or bool(special.bdtrc(count - 1, n, usual) < _CHANCE)

    # The test samples may have as many wrong reference values as the others had.
    usual = max(_USUAL_SHARE, own.outlier.sum() / np.count_nonzero(own.counts))
    faults = [f"{outside} lie outside the calibration"] * are_many(outside, _USUAL_SHARE)
    faults += [f"{flagged} are flagged for a large error"] * are_many(flagged, usual)
    if found > max(_USUAL_GROWTH * by_chance * promised, own.rounding):
        growth = f"{found / promised:.2g}" if promised else "many"
        faults.append(f"the unflagged ones have an error of {growth} times the {yardstick}")
    if faults:
        reasons = f"Of its {n} samples, {', and '.join(faults)}."
        return Confirmation(False, f"The test set does not confirm the model. {reasons}")
    text = f"The test set agrees with the {yardstick}. It has {n} samples, with {flagged} flagged"
    return Confirmation(True, text + ("." if test.outside is None else f" and {outside} outside."))


def hat_values(result: Result, X: np.ndarray, good: np.ndarray) -> np.ndarray:
    """(m,): the hat value h = 1/n + Σ tₐ² / Σᵢ tᵢₐ² of each row of X, among its n `good` rows.

    t holds the principal component scores of the selected columns, as the penalty scales them.
    With all components this is the hat value of least squares. At most n/4 are used, since n of
    them would give every row the value 1. A calibration has its members' weighted mean.
    """
    parts = result._linear_parts
    return np.sum([share * _hat_values(fit, seen(X), good) for seen, share, fit in parts], axis=0)


def _hat_values(fit: Fit, X: np.ndarray, good: np.ndarray) -> np.ndarray:
    selected, n = np.flatnonzero(fit.coef), int(good.sum())
    if not n:
        return np.full(len(X), np.nan)
    scales = np.asarray(fit.column_scales, float)[selected]
    with np.errstate(over="ignore", invalid="ignore"):
        cells = (X[:, selected] - X[np.ix_(good, selected)].mean(axis=0)) / scales
        _, sizes, axes = np.linalg.svd(cells[good], full_matrices=False)
        rank = np.sum(sizes > 1e-7 * sizes.max(initial=0))
        used = slice(min(rank, max(n // ROWS_PER_COMPONENT, 1)))
        return 1 / n + np.square(cells @ axes[used].T / sizes[used]).sum(axis=1)


class Subject(NamedTuple):
    result: Result
    own: Assessed
    test: Assessed | None
    response: str | None
    columns: Names | None
    steps: list[tuple[str, dict[str, str]]]  # scikit-learn's objects, with their parameters
    software: dict[str, str]  # that made the report
    verdict: Confirmation | None = None  # of the test samples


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


def _through_snv(x: np.ndarray, coef: np.ndarray, used: Any) -> np.ndarray:
    if not used.any():
        return coef
    z, spread = snv(np, x, used), deviations(np, x, used)[1]
    slopes = coef - coef.mean(where=used) - z * np.mean(z * coef, where=used)
    return np.where(used, slopes, 0) / np.where(spread > 0, spread, np.inf)
