"""The size of a model's errors."""

from typing import Any

import numpy as np


def root_mean_square(errors: Any, weights: Any) -> float:
    """√(Σ w e² / Σ w) over the rows that have a weight, or NaN if none has."""
    used = np.asarray(weights) > 0
    errors, weights = (np.asarray(x, np.float64)[used] for x in (errors, weights))
    if not used.any():
        return np.nan
    size = np.abs(errors).max() or 1.0  # which keeps the square of a sentinel in range
    return float(size * np.sqrt(np.average(np.square(errors / size), weights=weights)))


def row_weights(model: Any) -> np.ndarray:
    """What each row of a fit or calibration counts for in its figures."""
    return np.asarray(model.mask if model.sample_weight is None else model.sample_weight, float)


def rmsecv(model: Any) -> tuple[float, float]:
    """Over all rows, and over the unflagged ones."""
    errors, weights = model.held_out_residuals, row_weights(model)
    return root_mean_square(errors, weights), root_mean_square(errors, weights * ~model.outliers)
