"""The axis of a spectrum, read from the labels of its columns."""

import re
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from jaxmm._inputs.labels import Names, column_names
from jaxmm._spectra.channels import Axis

# One number amid any text, as in "X850", "850,5 nm" or "1650 cm-1".
_LABEL = re.compile(
    r"(\D*?)((?<![^\s(])-)?(\d+(?:[.,_]\d+)?(?:[eE][+-]?\d{1,2})?)(\D*(?:[-.^]1\W?)?)"
)
_FEWEST_CHANNELS = 8
_GAP, _REACH = 4, 5  # a gap is this many times the median of so many steps on either side


class Labelled(NamedTuple):
    """In place of X, it gives `calibrate` the axis of columns that have lost their labels."""

    X: Any
    axis: Axis | None


def axis_of(X: Any) -> Labelled:
    return X if isinstance(X, Labelled) else Labelled(X, read_axis(column_names(X)))


def read_axis(names: Names | None) -> Axis | None:
    """None if the columns are adjacent channels in their order, or the labels do not tell.

    Labels with the same text around their number are one spectrum, and there may be several.
    """
    blocks = defaultdict(list)
    for j, name in enumerate(names or ()):
        if found := _LABEL.fullmatch(name.strip()):
            before, sign, digits, after = found.groups("")
            blocks[before, after].append((float(sign + re.sub("[,_]", ".", digits)), j))
    order: list[int] = []
    gaps: list[int] = []
    for block in (x for x in blocks.values() if len(x) >= _FEWEST_CHANNELS):
        places, columns = (np.array(x) for x in zip(*block, strict=True))
        along = _along(places, [names[j] for j in columns] if names else [])
        gaps += [len(order), *(len(order) + _gaps(np.diff(places[along]))).tolist()]
        order += columns[along].tolist()
    p = len(names or ())
    if 2 * len(order) <= p or (order == list(range(p)) and len(gaps) == 1):
        return None
    return Axis((*order, *sorted({*range(p)} - {*order})), len(order), tuple(gaps[1:]))


def _along(places: np.ndarray, names: list[str]) -> np.ndarray:
    """Sorted, unless they are in order, or are a few spectra that overlap, as of two detectors."""
    steps = np.diff(places)
    direction = 1 if np.median(steps) >= 0 else -1
    pieces = np.split(places, 1 + np.flatnonzero(direction * steps < 0))
    by_text = names in (sorted(names), sorted(names, reverse=True))
    are_apart = sum(map(np.ptp, pieces)) <= np.ptp(places)
    if not (by_text or are_apart) and min(map(len, pieces)) >= _FEWEST_CHANNELS:
        return np.arange(len(places))
    return np.argsort(direction * places, kind="stable")


def _gaps(steps: np.ndarray) -> np.ndarray:
    """The channels that follow a step back, or one that is far longer than those around it."""
    steps = steps * (1 if np.median(steps) >= 0 else -1)
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(steps, _REACH, "reflect"), _REACH)
    usual = np.median(windows, axis=1)
    usual = np.maximum(usual[: len(steps)], usual[_REACH + 1 :])
    return 1 + np.flatnonzero((steps < 0) | ((steps > _GAP * usual) & (usual > 0)))
