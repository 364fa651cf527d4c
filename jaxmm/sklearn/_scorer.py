"""A scorer that outliers in the test fold cannot sway."""

from typing import Any

import numpy as np
from sklearn.metrics import make_scorer

from jaxmm._inputs.arrays import as_numbers, dimensions, on_host
from jaxmm._inputs.data import check_finite
from jaxmm._inputs.labels import check_columns
from jaxmm.sklearn._base import check_containers

_CUTOFF = 3  # in median absolute errors, as in `tau_scale`


def tau_error(y_true: Any, y_pred: Any, *, sample_weight: Any = None) -> float:
    """The τ-scale of the errors about zero, so that a bias counts too; averaged over responses.

    It is `tau_scale(errors, center=False)` in float64, with whole weights acting as repeated rows.
    """
    check_containers(y_true=y_true, y_pred=y_pred, sample_weight=sample_weight)
    if len(dimensions(y_true)) == len(dimensions(y_pred)) == 2 and y_true.shape[1] > 1:
        check_columns(y_true=y_true, y_pred=y_pred)
    y_true, y_pred = _responses(y_true, "y_true"), _responses(y_pred, "y_pred")
    if y_true.shape != y_pred.shape:
        raise ValueError(f"y_true has shape {y_true.shape} but y_pred has {y_pred.shape}.")
    weights = _weights(sample_weight, len(y_true))
    kept = weights > 0
    for name, y in (("y_true", y_true), ("y_pred", y_pred)):
        check_finite(y, name, kept, None, "Drop that row, or give it no weight.", for_fitting=False)
    sizes = np.abs(y_true[kept] - y_pred[kept])
    return float(np.mean([_tau(column, weights[kept]) for column in sizes.T]))


def _responses(y: Any, name: str) -> np.ndarray:
    y = on_host(as_numbers(y, name)).astype(np.float64)
    if y.ndim not in (1, 2) or y.size == 0:
        raise ValueError(f"{name} must have shape (n,) or (n, responses), not {y.shape}.")
    return y.reshape(len(y), -1)


def _weights(given: Any, n: int) -> np.ndarray:
    weights = np.ones(n) if given is None else on_host(as_numbers(given, "sample_weight"))
    if not (weights.shape == (n,) and np.all(np.isfinite(weights) & (weights >= 0))):
        raise ValueError(f"sample_weight must be {n} finite numbers of at least 0, one per row.")
    if not weights.any():
        raise ValueError("sample_weight is zero throughout, so there is nothing to score.")
    return weights.astype(np.float64) / weights.max()


def _tau(sizes: np.ndarray, weights: np.ndarray) -> float:
    order = np.argsort(sizes)
    shares = np.cumsum(weights[order]) / weights.sum()
    # Where a size has exactly half the weight up to it, the median lies midway to the next.
    median = sizes[order][np.searchsorted(shares, [0.5 - 1e-12, 0.5 + 1e-12])].mean()
    if median == 0:
        return 0.0
    clipped = np.minimum(sizes, _CUTOFF * median) / median
    return median * np.sqrt(np.average(clipped**2, weights=weights))


_plain = make_scorer(tau_error, greater_is_better=False)
_Scorer: Any = type(_plain)


class TauScorer(_Scorer):
    """scikit-learn's scorer, which by itself never compares the rows of X with those of y."""

    def __init__(self) -> None:
        self.__dict__ = vars(_plain).copy()

    def __call__(self, estimator: Any, X: Any, y_true: Any, *args: Any, **keywords: Any) -> float:
        if dimensions(X):  # anything else is for the estimator to judge
            check_containers(X=X, y_true=y_true, sample_weight=keywords.get("sample_weight"))
        return super().__call__(estimator, X, y_true, *args, **keywords)


tau_scorer = TauScorer()
