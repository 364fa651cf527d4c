"""The figures of merit, as the R packages pls and mdatools define them."""

from typing import NamedTuple

import numpy as np

from jaxmm._results.errors import root_mean_square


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
