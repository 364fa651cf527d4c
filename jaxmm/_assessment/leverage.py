"""How far each sample lies from the centre of the calibration."""

import numpy as np

from jaxmm._results.calibration import Calibration, Result

ROWS_PER_COMPONENT = 4


def leverages(result: Result, X: np.ndarray, good: np.ndarray) -> np.ndarray:
    """(m,): the hat value h = 1/n + Σ tₐ² / Σᵢ tᵢₐ² of each row of X, among its n `good` rows.

    t holds the principal component scores of the selected columns, as the penalty scales them.
    With all components this is the hat value of least squares. At most n/4 are used, since n of
    them would give every row the value 1. A calibration has its members' weighted mean.
    """
    if isinstance(result, Calibration):
        parts = [share * leverages(fit, step.apply(X), good) for step, share, fit in result.members]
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
