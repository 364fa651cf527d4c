"""Folds and groups: a count, or labels of any type."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmm._core.partitions import leaders_by_value
from jaxmm._engine.standardize.faults import may_leave_too_few
from jaxmm._inputs import frames
from jaxmm._inputs.arrays import is_integer, is_traced, require
from jaxmm._inputs.label_codes import as_labels, label_codes
from jaxmm._records import limits
from jaxmm._records.request import LEAST_TRAINING_ROWS, TRACED_FOLDS


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CountedFolds:
    """Fold labels that `check_folds` has passed. They may be traced, as their count is known."""

    count: int = dataclasses.field(metadata={"static": True})
    labels: Any


def check_folds(folds: Any, repeats: int, n: int, rows: np.ndarray | None) -> tuple[int, Any]:
    """The number of folds, and their labels from 0 if the user gave any: (n,) or (repeats, n)."""
    rows = np.ones(n, bool) if rows is None else rows
    if is_integer(folds):
        return check_fold_count(folds, "folds", int(rows.sum())), None
    if isinstance(folds, CountedFolds):
        _check_unrepeated(repeats)
        return folds.count, folds.labels
    labels = folds if is_traced(folds) else as_labels(folds, "folds")
    if np.shape(labels) == (n,):
        _check_unrepeated(repeats)
    elif np.shape(labels) != (repeats, n) or frames.is_frame(folds):
        raise ValueError(
            f"folds must be the number of folds, or {n} labels, one per row, or an array of shape"
            f" (repeats, {n}). It has shape {np.shape(labels)}, and repeats is {repeats}. Inside"
            " jax.jit, the number of folds must be a plain Python integer."
        )
    if is_traced(labels):
        return TRACED_FOLDS, traced_integers(labels, "folds").astype(jnp.int32)
    codes = np.stack([_check_split(split, rows) for split in np.atleast_2d(labels)])
    return _room_for(labels, int(codes.max()) + 1), codes if repeats > 1 else codes[0]


def check_grouped_folds(
    folds: Any, groups: Any, n: int, rows: np.ndarray | None
) -> tuple[int, Any]:
    """The number of folds, and (n,) integers for the groups. Folds that get no group stay empty."""
    if not is_integer(folds):
        raise ValueError(
            "With `groups`, folds must be a count and not labels, because labels already give each"
            " row its fold. Pass a number as `folds`, or leave `groups` out. Inside jax.jit, that"
            " number must be a plain Python integer."
        )
    require(folds >= 2, "folds", "at least 2", folds)
    limits.check(folds, limits.FOLDS, "folds")
    if is_traced(groups):
        codes = traced_integers(groups, "groups")
        _check_one_a_row(codes, "groups", n)
        if codes.dtype.itemsize > 4:  # a cast could merge two groups
            codes = leaders_by_value(codes, jnp.ones(n, bool))
        return int(folds), codes.astype(jnp.int32)
    rows = np.ones(n, bool) if rows is None else rows
    numbers = check_groups(groups, "groups", rows)
    sizes = np.bincount(numbers[rows])
    if may_leave_too_few(len(sizes), sizes.min(initial=n), int(folds)):
        raise ValueError(
            f"groups has {len(sizes)} distinct label(s) in the usable rows, so one of the {folds}"
            " folds could leave too few rows to train on. Add groups, or leave `groups` out."
        )
    return int(folds), numbers


def traced_integers(labels: Any, name: str) -> jax.Array:
    labels = jnp.asarray(labels)
    require(
        jnp.issubdtype(labels.dtype, jnp.integer),
        f"Inside jax.jit or jax.vmap, {name}",
        "integers",
        labels.dtype,
    )
    return labels


def _room_for(labels: np.ndarray, in_use: int) -> int:
    """The folds to make room for. One that a mask has emptied costs less than another program."""
    named = max(label_codes(x, np.ones(len(x), bool)).max() + 1 for x in np.atleast_2d(labels))
    return int(named) if named == in_use + 1 else in_use


def check_repeats(repeats: Any) -> int:
    require(is_integer(repeats) and repeats >= 1, "repeats", "a positive integer", repeats)
    limits.check(repeats, limits.REPEATS, "repeats")
    return int(repeats)


def check_fold_count(count: Any, name: str, n_rows: int) -> int:
    require(count >= 2, name, "at least 2", count)
    if n_rows < count or may_leave_too_few(n_rows, 1, int(count)):
        raise ValueError(
            f"X has {n_rows} usable rows, too few for {name}={count}. Add rows or lower `{name}`."
        )
    limits.check(count, limits.FOLDS, name)
    return int(count)


def check_groups(groups: Any, name: str, rows: np.ndarray) -> np.ndarray:
    """`label_codes`, where each of `rows` must have a label."""
    labels = as_labels(groups, name)
    _check_one_a_row(labels, name, len(rows))
    codes = label_codes(labels, rows)
    for row in np.flatnonzero(rows & (codes < 0))[:1]:
        raise ValueError(
            f"{name} has no label at row {row}. Give that row a label, or leave it out."
        )
    return codes


def _check_one_a_row(labels: Any, name: str, n: int) -> None:
    if labels.shape != (n,):
        raise ValueError(
            f"{name} must have one label per row, so its shape must be ({n},), not {labels.shape}."
        )


def _check_split(labels: np.ndarray, rows: np.ndarray) -> np.ndarray:
    codes = check_groups(labels, "folds", rows)
    sizes = np.bincount(codes[rows])
    limits.check(len(sizes), limits.FOLDS, "The number of distinct labels in folds")
    if sizes.sum() - sizes.max(initial=0) < LEAST_TRAINING_ROWS:
        raise ValueError(
            f"folds has {len(sizes)} distinct label(s), and its largest fold leaves too few rows"
            " to train on. Spread the rows over at least two folds."
        )
    return codes


def _check_unrepeated(repeats: int) -> None:
    require(
        repeats == 1,
        "repeats",
        "1 when the folds are one fixed split, which would be the same in every repeat",
        repeats,
    )
