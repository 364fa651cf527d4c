"""From scikit-learn's `cv` and `groups` to the estimators' `folds`."""

from typing import Any

import numpy as np
from sklearn.model_selection import GroupKFold, check_cv

from jaxmm._inputs.arrays import is_integer
from jaxmm._inputs.folds import as_labels, check_fold_count, check_groups
from jaxmm._warning import warn

_THIRD_ARGUMENT = "The third argument of `fit` is `groups`, not `sample_weight`."


def as_folds(cv: Any, X: np.ndarray, y: np.ndarray, groups: Any) -> int | np.ndarray:
    """A count of random folds, or one fold label a row."""
    cv = 5 if cv is None else cv
    if groups is not None:
        _warn_of_weights(as_labels(groups, "groups"))
        n_groups = check_groups(groups, "groups", np.ones(len(y), bool)).max() + 1
    if is_integer(cv):
        count = check_fold_count(cv, "cv", len(y))
        if groups is None:
            return count
        if n_groups < count:
            raise ValueError(
                f"groups has {n_groups} distinct label(s), too few for cv={count}. Lower `cv`."
                f" {_THIRD_ARGUMENT}"
            )
        cv = GroupKFold(count)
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


def _warn_of_weights(groups: np.ndarray) -> None:
    """Most regressors take weights where ours take groups. Whole numbers could be either."""
    if groups.dtype == object and all(isinstance(x, float | int) for x in groups.flat):
        groups = groups.astype(float)
    if groups.dtype.kind != "f" or not np.all(np.isfinite(groups) & (groups >= 0)):
        return
    if np.any(groups % 1):
        warn(
            f"groups looks like weights, but only keeps rows in one fold. {_THIRD_ARGUMENT}"
            " If these are labels, pass them as integers or text."
        )
