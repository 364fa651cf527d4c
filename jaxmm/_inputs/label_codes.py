"""The labels of folds and groups, which may be of any type, as integers."""

import numbers
from collections.abc import Hashable
from typing import Any

import numpy as np

from jaxmm._host import forks
from jaxmm._inputs.arrays import check_readable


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
