"""What a report says: the figures of merit, the verdict of the test set, and the leverages."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxmm._assessment.samples import Assessed
from jaxmm._calibration.model import Calibration, Result
from jaxmm._inputs.labels import Names
from jaxmm._results.summary import root_mean_square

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
    if isinstance(result, Calibration):
        parts = [
            share * hat_values(fit, step.apply(X), good) for step, share, fit in result.members
        ]
        return np.sum(parts, axis=0)
    selected, n = np.flatnonzero(result.coef), int(good.sum())
    if not n:
        return np.full(len(X), np.nan)
    scales = np.asarray(result.column_scales, float)[selected]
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
    verdict: Confirmation | None  # of the test samples
    response: str | None
    columns: Names | None
    steps: list[tuple[str, dict[str, str]]]  # scikit-learn's objects, with their parameters
    software: dict[str, str]  # that made the report
