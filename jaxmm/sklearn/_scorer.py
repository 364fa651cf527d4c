"""A scorer that outliers in the test fold cannot sway."""

from typing import Any

import numpy as np
from sklearn.metrics import make_scorer
from sklearn.utils import check_consistent_length, column_or_1d

from jaxmm import tau_scale


def tau_error(y_true: Any, y_pred: Any) -> float:
    """The τ-scale of the errors about zero, so that a bias counts too."""
    check_consistent_length(y_true, y_pred)
    y_true, y_pred = (column_or_1d(y, dtype=np.float64) for y in (y_true, y_pred))
    return float(tau_scale(y_true - y_pred, center=False))


tau_scorer = make_scorer(tau_error, greater_is_better=False)
