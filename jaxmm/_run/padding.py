"""Padding to a few common shapes, so that calls of nearby sizes share one program.

All of it is NumPy's work, since each JAX operation would compile for each shape.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeVar

import jax
import numpy as np

from jaxmm._inputs.arrays import on_host
from jaxmm._records.ensemble import Ensemble
from jaxmm._records.estimate import Estimate
from jaxmm._records.layout import ARRAYS, CALIBRATION

# A long side grows by at most an eighth.
_SIZES_AN_OCTAVE = 8
# A small fit's time goes into launching kernels, whatever their size, so its steps can be coarse.
_FEW_ROWS = 32, 48, 64
_LEAST_STEP = 8
_Fit = TypeVar("_Fit", bound=Estimate | Ensemble)
Shape = tuple[int, int]  # rows, columns

# The last axes of each of an argument's arrays, and what fills them. Others are left as they are.
_ARGUMENTS = {
    "X": (("np", "p"), 0),  # the values, and their origin if they are centred
    "y": (("n", ""), 0),
    "mask": (("n",), False),
    "sample_weight": (("n",), 1),
    "noise": (("n",), 1),
    "labels": (("n",), 0),
    "folds": (("n",), 0),
    "groups": (("n",), 0),
    "init": (("", "p"), 0),
    "penalty_weights": (("p",), 1),
    "column_groups": (("p",), -1),
}


def bucket(shape: Shape, *, penalised: bool) -> Shape:
    """The shape to pad to. Without a penalty each added column would call for one more row."""
    n, p = shape
    rows = next((size for size in _FEW_ROWS if n <= size), _round_up(n))
    return rows, _round_up(p) if penalised else p


def _round_up(size: int) -> int:
    octave = 2 ** (size.bit_length() - 1)
    step = max(_LEAST_STEP, octave // _SIZES_AN_OCTAVE)
    return size + -size % step


def pad(arguments: Mapping[str, Any], shape: Shape) -> dict[str, Any]:
    """`arguments`, by name, grown to `shape`."""
    padded = dict(arguments)
    for name in _ARGUMENTS.keys() & arguments.keys():
        layouts, fill = _ARGUMENTS[name]
        arrays, tree = jax.tree.flatten(arguments[name])
        larger = [
            grown(x, _resized(x.shape, axes, shape), fill)
            for x, axes in zip(arrays, layouts, strict=False)
        ]
        padded[name] = jax.tree.unflatten(tree, larger)
    return padded


def trim(fit: _Fit, shape: Shape) -> _Fit:
    """A single or batched `fit` cut to `shape`. The arrays that were cut are NumPy's."""
    layout = CALIBRATION if isinstance(fit, Ensemble) else ARRAYS

    def cut(path: Any, x: Any) -> Any:
        _, axes = layout[jax.tree_util.keystr(path, simple=True, separator=".")]
        wanted = _resized(x.shape, axes, shape)
        return x if x.shape == wanted else on_host(x)[tuple(map(slice, wanted))].copy()

    if isinstance(fit, Ensemble):
        return jax.tree.map_with_path(cut, fit)
    trimmed = jax.tree.map_with_path(cut, dataclasses.replace(fit, pilot=None))
    return dataclasses.replace(trimmed, pilot=fit.pilot and trim(fit.pilot, shape))


def _resized(old: tuple[int, ...], axes: str, shape: Shape) -> tuple[int, ...]:
    sizes = dict(zip("np", shape, strict=True))
    return tuple(sizes.get(a, size) for a, size in zip(axes.rjust(len(old)), old, strict=True))


def grown(x: np.ndarray, shape: tuple[int, ...], fill: float) -> np.ndarray:
    if x.shape == shape:
        return x
    larger = np.full(shape, fill, x.dtype)
    larger[tuple(map(slice, x.shape))] = x
    return larger
