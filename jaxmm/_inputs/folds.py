"""Folds, groups of rows and groups of columns: a count, or labels of any type."""

import numbers
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmm._core.rows import leaders_by_value
from jaxmm._host import forks
from jaxmm._inputs.arrays import AnyArray, check_readable, is_frame, is_integer, is_traced, require
from jaxmm._records import limits
from jaxmm._records.request import LEAST_TRAINING_ROWS, TRACED_FOLDS, may_leave_too_few


def as_labels(labels: Any, name: str) -> np.ndarray:
    """An array in which each label has kept its value."""
    if isinstance(labels, np.ma.MaskedArray) and np.ma.is_masked(labels):
        return np.array(labels.tolist(), object)  # with None for what is masked
    check_readable(labels, name)
    try:
        array = np.asarray(labels := forks.device_get(labels))
    except ValueError as error:
        raise ValueError(
            f"{name} is ragged: its entries differ in length. Give one label per row or column, as"
            " in [0, 0, 1], and not a list of the members of each group."
        ) from error
    # NumPy gives a list one type, so that a NaN among text becomes the word "nan".
    if isinstance(labels, list | tuple) and array.dtype.kind in "USf":
        given = np.array(labels, object)
        if np.any((array.astype(object) != given) & (array == array)):
            return given
    return array


def label_codes(labels: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Equal labels get one number, counted from 0. A missing one, or one outside `rows`, gets -1.

    They are numbered in the order of their text, which values of any types have.
    """
    if labels.dtype.kind not in "biufUMm":
        return _codes_of_objects(labels, rows)
    known, codes = rows & (labels == labels), np.full(len(labels), -1, np.int32)
    # Within one type only 0.0 has two spellings, and adding 0 takes its sign off.
    text = (labels[known] + 0 if labels.dtype.kind == "f" else labels[known]).astype(str)
    codes[known] = np.unique(text, return_inverse=True)[1]
    return codes


def _codes_of_objects(labels: np.ndarray, rows: np.ndarray) -> np.ndarray:
    values = [_value(x) if kept else None for x, kept in zip(labels, rows, strict=True)]
    places: dict[Hashable, tuple[str, str]] = {}
    for x, value in zip(labels, values, strict=True):
        if value is not None:
            place = label_text(x), type(x).__name__
            places[value] = min(place, places.get(value, place))
    codes = {value: code for code, value in enumerate(sorted(places, key=places.__getitem__))}
    return np.array([codes.get(value, -1) for value in values], np.int32)


def label_text(label: Any) -> str:
    if isinstance(label, bytes):
        return label.decode("latin-1")
    is_zero = isinstance(label, numbers.Number) and label == 0
    return str(label).removeprefix("-") if is_zero else str(label)


def _value(label: Any) -> Any:
    """What a label is compared by; None if it is missing."""
    if isinstance(label, tuple):  # such as (batch, vial)
        return tuple(map(_value, label))
    if _is_missing(label):
        return None
    has_value = isinstance(label, Hashable) and type(label).__eq__ is not object.__eq__
    return label if has_value and not isinstance(label, np.void) else (type(label), str(label))


def _is_missing(label: Any) -> bool:
    """None, or what is not even equal to itself: each library's NaN, NaT and NA."""
    try:
        return label is None or not bool(label == label)
    except (TypeError, ArithmeticError):  # pandas' NA and a signalling NaN decline to say
        return True


def check_folds(folds: Any, repeats: int, n: int, rows: np.ndarray | None) -> tuple[int, Any]:
    """The number of folds, and their labels from 0 if the user gave any: (n,) or (repeats, n)."""
    rows = np.ones(n, bool) if rows is None else rows
    if is_integer(folds):
        return check_fold_count(folds, "folds", int(rows.sum())), None
    labels = folds if is_traced(folds) else as_labels(folds, "folds")
    if np.shape(labels) == (n,):
        _check_unrepeated(repeats)
    elif np.shape(labels) != (repeats, n) or is_frame(folds):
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


def check_column_groups(groups: Any, p: int) -> AnyArray:
    """(p,) integers, which unless they are traced count from 0."""
    if is_integer(groups):
        require(
            groups >= 1,
            "column_groups",
            "a band width of at least 1, or one label per column",
            groups,
        )
        return (np.arange(p) // min(groups, p)).astype(np.int32)
    labels = jnp.asarray(groups) if is_traced(groups) else as_labels(groups, "column_groups")
    if labels.shape != (p,):
        raise ValueError(
            f"column_groups must be {p} labels, one per column, or the number of columns in each"
            f" band, but it has shape {labels.shape}. Inside jax.jit, that number must be a plain"
            " Python integer."
        )
    if is_traced(labels):
        return traced_integers(labels, "column_groups").astype(jnp.int32)
    codes = label_codes(np.asarray(labels), np.ones(p, bool))
    for j in np.flatnonzero(codes < 0)[:1]:
        raise ValueError(
            f"column_groups has no label for column {j}. If that column belongs to no group, give"
            " it a label of its own."
        )
    return codes
