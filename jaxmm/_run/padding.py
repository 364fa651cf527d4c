"""Padding to a few common shapes, so that calls of nearby sizes share one program.

Masked rows and columns of zeros change no result. They go onto the input and come off the result
by NumPy, since each JAX operation would compile for each shape.
"""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from jaxmm._records.layout import entries

# A long side grows by at most an eighth.
_SIZES_AN_OCTAVE = 8
# A small fit's time goes into launching kernels, whatever their size, so its steps can be coarse.
_FEW_ROWS = 32, 48, 64
_LEAST_STEP = 8
_Record = TypeVar("_Record")
Size = tuple[int, int]  # rows, columns

# The last axes of each of an argument's arrays, and what fills them. Others are left as they are.
_ARGUMENTS = {
    "X": (("np", "p"), 0),  # the values, and their origin if they are centred
    "y": (("n", ""), 0),
    "mask": (("n",), False),
    "sample_weight": (("n",), 1),
    "noise": (("n",), 1),
    "folds": (("n",), 0),
    "groups": (("n",), 0),
    "init": (("", "p"), 0),
    "penalty_weights": (("p",), 1),
    "column_groups": (("p",), -1),
}


def bucket(shape: Size, *, columns: bool) -> Size:
    """The shape to pad to: the rows, and the `columns` if they may be."""
    n, p = shape
    rows = next((size for size in _FEW_ROWS if n <= size), _round_up(n))
    return rows, _round_up(p) if columns else p


def _round_up(size: int) -> int:
    octave = 2 ** (size.bit_length() - 1)
    step = max(_LEAST_STEP, octave // _SIZES_AN_OCTAVE)
    return size + -size % step


def pad(arguments: Mapping[str, Any], shape: Size) -> dict[str, Any]:
    """`arguments`, by name, grown to `shape`."""
    padded = dict(arguments)
    for name in _ARGUMENTS.keys() & arguments.keys():
        layouts, fill = _ARGUMENTS[name]
        arrays, tree = jax.tree.flatten(arguments[name])
        larger = [
            _grown(x, _shaped(x, axes, shape), fill)
            for x, axes in zip(arrays, layouts, strict=False)
        ]
        padded[name] = jax.tree.unflatten(tree, larger)
    return padded


def resized(record: _Record, shape: Size) -> _Record:
    """`record` or a batch of them, cut or filled with zeros to `shape`, by its `layout`."""
    axes = {x.name: x.axes for x in entries(record)}

    def resize(path: Any, x: Any) -> Any:
        wanted = _shaped(x, axes[jax.tree_util.keystr(path, simple=True, separator=".")], shape)
        return x if x.shape == wanted else _grown(x[tuple(map(slice, wanted))].copy(), wanted, 0)

    return jax.tree.map_with_path(resize, record)


def _shaped(x: np.ndarray, axes: Sequence[str], shape: Size) -> tuple[int, ...]:
    sizes, names = dict(zip("np", shape, strict=True)), [""] * (x.ndim - len(axes)) + [*axes]
    return tuple(sizes.get(name, size) for name, size in zip(names, x.shape, strict=True))


def _grown(x: np.ndarray, shape: tuple[int, ...], fill: float) -> np.ndarray:
    if x.shape == shape:
        return x
    larger = np.full(shape, fill, x.dtype)
    larger[tuple(map(slice, x.shape))] = x
    return larger
