"""Robust distances of rows from the bulk, for columns that may be many, collinear or dummies."""

from statistics import NormalDist

import numpy as np

from jaxmm._assessment.leverage import ROWS_PER_COMPONENT
from jaxmm._core.scales import NORMAL_QUARTILE

_ROUNDS = 3
_FAR = 1e100  # can still be squared


def robust_distances(X: np.ndarray) -> np.ndarray:
    """(n,): Mahalanobis-like distances, from spherical principal components scaled by their MAD.

    Each row has the same say in the directions, however far out it lies. With fewer than four rows
    a column, only the leading components count, since in all of them every row would be far out.
    """
    scores = _standardized(np.clip(X, -_FAR, _FAR))
    for _ in range(_ROUNDS if scores.size else 0):
        lengths = np.linalg.norm(scores, axis=1, keepdims=True)
        _, sizes, directions = np.linalg.svd(
            scores / np.where(lengths > 0, lengths, 1), full_matrices=False
        )
        directions = directions[sizes > 1e-6 * sizes[0]][: max(len(X) // ROWS_PER_COMPONENT, 1)]
        scores = _standardized(scores @ directions.T)
    return np.linalg.norm(scores, axis=1)


def distance_cutoff(distances: np.ndarray) -> float:
    """The bulk's 97.5% point, taking distance^(2/3) as normal, as it nearly is for a χ."""
    roots = distances ** (2 / 3)
    middle = np.median(roots)
    spread = np.median(np.abs(roots - middle)) / NORMAL_QUARTILE
    return float(middle + NormalDist().inv_cdf(0.975) * spread) ** 1.5


def _standardized(X: np.ndarray) -> np.ndarray:
    """Columns less their median, over their MAD or else their mean deviation; constants dropped."""
    centred = X - np.median(X, axis=0)
    deviations = np.abs(centred)
    mad = np.median(deviations, axis=0) / NORMAL_QUARTILE
    spreads = np.where(mad > 0, mad, deviations.mean(axis=0) * np.sqrt(np.pi / 2))
    return centred[:, spreads > 0] / spreads[spreads > 0]
