"""From scikit-learn's `cv` and `groups` to the estimators' `folds`."""

import numbers
from typing import Any

import numpy as np
from sklearn.model_selection import GroupKFold, check_cv


def as_folds(cv: Any, X: np.ndarray, y: np.ndarray, groups: Any) -> int | np.ndarray:
    """A count of random folds, or one fold label a row."""
    cv = 5 if cv is None else cv
    if isinstance(cv, numbers.Integral):
        if not 2 <= int(cv) <= len(y):
            raise ValueError(f"cv must lie between 2 and n_samples={len(y)}, not be {cv}.")
        if groups is None:
            return int(cv)
        cv = GroupKFold(cv)
    rows = np.arange(len(y))
    splits = [(rows[train], rows[test]) for train, test in check_cv(cv).split(X, y, groups)]
    labels = np.full(len(y), -1)
    for label, (_, test) in enumerate(splits):
        labels[test] = label
    if np.any(labels < 0) or not all(
        np.array_equal(np.sort(train), rows[labels != label])
        for label, (train, _) in enumerate(splits)
    ):
        raise ValueError(
            "cv must hold each row out exactly once and train on all the others, as KFold and"
            " GroupKFold do. For repeated splits set `repeats`; for any other scheme, search over"
            " `lam` with GridSearchCV."
        )
    return labels
