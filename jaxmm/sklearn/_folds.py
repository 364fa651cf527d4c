"""From scikit-learn's `cv` and `groups` to the estimators' `folds`."""

from typing import Any

import numpy as np
from sklearn.model_selection import GroupKFold, check_cv

from jaxmm._inputs.arrays import is_integer
from jaxmm._inputs.folds import check_fold_count, check_groups
from jaxmm._inputs.label_codes import as_labels
from jaxmm._records import limits

_NO_PARTITION = (
    "cv must hold each row out exactly once and train on all the others, as KFold and GroupKFold"
    " do. For repeated splits, set `repeats`. For any other scheme, search over `lam` with"
    " GridSearchCV."
)


def as_folds(
    cv: Any, X: np.ndarray, y: np.ndarray, groups: Any, repeats: int = 1, seed: int = 0
) -> int | np.ndarray:
    """A count of random folds, or fold labels: (n,), or (repeats, n) for dealt groups."""
    cv = 5 if cv is None else cv
    if groups is not None:
        labels = as_labels(groups, "groups")
        codes = check_groups(labels, "groups", np.ones(len(y), bool))
        groups = groups if _can_be_sorted(labels) else codes
    if is_integer(cv):
        count = check_fold_count(cv, "cv", len(y))
        if groups is None:
            return count
        if (n_groups := codes.max() + 1) < count:
            raise ValueError(
                f"groups has {n_groups} distinct label(s), too few for cv={count}. Lower `cv`."
            )
        generator = np.random.default_rng(seed)
        # The default seed starts with the split that scikit-learn would make.
        splits = [] if seed else [_held_out(GroupKFold(count), X, y, groups)]
        splits += [_deal(codes, count, generator) for _ in range(repeats - len(splits))]
        return np.stack(splits) if repeats > 1 else splits[0]
    return _held_out(cv, X, y, groups)


def _deal(groups: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
    """Fold labels: each group, in random order, joins the fold that has the fewest rows so far."""
    sizes = np.bincount(groups)
    loads, folds = np.zeros(count, int), np.zeros(len(sizes), int)
    for group in generator.permutation(len(sizes)):
        folds[group] = loads.argmin()
        loads[folds[group]] += sizes[group]
    return folds[groups]


def _held_out(cv: Any, X: np.ndarray, y: np.ndarray, groups: Any) -> np.ndarray:
    """The split of `cv` that holds each row out."""
    rows = np.arange(len(y))
    labels = np.full(len(y), -1)
    # One split at a time, since a splitter that is of no use here may have billions.
    for label, (train, test) in enumerate(check_cv(cv).split(X, y, groups)):
        limits.check(label + 1, limits.FOLDS, "The number of splits in cv")
        is_new = np.all(labels[test] < 0)
        labels[test] = label
        if not (is_new and np.array_equal(np.sort(rows[train]), rows[labels != label])):
            raise ValueError(_NO_PARTITION)
    if np.any(labels < 0):
        raise ValueError(_NO_PARTITION)
    return labels


def _can_be_sorted(labels: np.ndarray) -> bool:
    """scikit-learn's splitters sort the labels, which fails on numbers among text."""
    try:
        np.unique(labels)
    except TypeError:
        return False
    return True
