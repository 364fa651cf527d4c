"""jaxmm's checks of labels and containers, around scikit-learn's `validate_data`."""

from typing import Any

import numpy as np
from sklearn.utils.validation import validate_data

from jaxmm._inputs.arrays import check_readable
from jaxmm._inputs.labels import Names, check_fitted_columns, check_rows

# jaxmm's own message for a NaN says where it is.
CONVERSION: dict[str, Any] = {"dtype": [np.float64, np.float32], "ensure_all_finite": False}


def check_by_row(*, groups: Any = None, **arguments: Any) -> None:
    """For arguments with one entry a row, before scikit-learn strips them of their labels."""
    for name, x in arguments.items():
        check_readable(x, name)
    # A step of a pipeline may well number its output's rows anew.
    check_rows(arguments | {"groups": groups}, lenient=True)


def new_rows(estimator: Any, X: Any, fitted: Names | None) -> np.ndarray:
    """X for a fitted `estimator`. scikit-learn compares column labels only if they are text."""
    check_readable(X, "X")
    array = validate_data(estimator, X, reset=False, **CONVERSION)
    check_fitted_columns(X, "X", fitted, lenient=True)
    return array
