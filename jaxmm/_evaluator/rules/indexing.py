"""Primitives that move entries: to places known beforehand, or by a gather or a scatter.

The positions are built from calls of their own, so whatever part of them a loop does not change is
computed once. https://openxla.org/xla/operation_semantics#gather has the meaning of the axes.
"""

import itertools
import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from jaxmm._evaluator.graph import TAKE, Builder, Memory, Shape, Value, support
from jaxmm._evaluator.rules.elementwise import apply, select
from jaxmm._evaluator.translation import (
    Operand,
    dense,
    grouped,
    other_axes,
    reshaped,
    rule,
    transposed,
    trimmed,
    wrap,
)

_Mode = lax.GatherScatterMode
_PROMISES = "unique_indices", "indices_are_sorted"


@rule("stop_gradient", "copy")
def _identity(b: Builder, out: Any, x: Operand) -> Operand:
    return x


@rule("optimization_barrier")
@rule("device_put", ignoring=["devices", "srcs", "copy_semantics"])
def _identities(b: Builder, out: Any, *xs: Operand) -> Sequence[Operand]:
    return xs


@rule("broadcast_in_dim", ignoring=["shape"])
def _broadcast(b: Builder, out: Any, x: Operand, *, broadcast_dimensions: Shape) -> Operand:
    if not x.value.shape:
        return Operand(x.value, out.shape)
    if (axes := sorted(broadcast_dimensions)) != list(broadcast_dimensions):
        x = transposed(b, x, [broadcast_dimensions.index(axis) for axis in axes])
    sizes = dict(zip(axes, x.compact, strict=True))
    return wrap(b, x.value, out.shape, tuple(sizes.get(axis, 1) for axis in range(out.ndim)))


@rule("reshape", ignoring=["new_sizes"])
def _reshape(b: Builder, out: Any, x: Operand, *, dimensions: Shape | None) -> Operand:
    return reshaped(b, x if dimensions is None else transposed(b, x, dimensions), out.shape)


@rule("squeeze", ignoring=["dimensions"])
def _squeeze(b: Builder, out: Any, x: Operand) -> Operand:
    return reshaped(b, x, out.shape)


@rule("transpose")
def _transpose(b: Builder, out: Any, x: Operand, *, permutation: Shape) -> Operand:
    return transposed(b, x, permutation)


@rule("iota", ignoring=["dtype", "shape"])
def _iota(b: Builder, out: Any, *, dimension: int) -> Operand:
    return counting(b, out.shape, dimension, out.dtype)


def counting(b: Builder, shape: Shape, axis: int, dtype: Any) -> Operand:
    """0, 1, 2, … along `axis`."""
    numbers = b.call(np.arange, shape[axis], shape=(shape[axis],), dtype=np.intp)
    compact = tuple(size if i == axis else 1 for i, size in enumerate(shape))
    return wrap(b, b.cast(numbers, dtype), shape, compact)


def sliced(b: Builder, x: Operand, slices: dict[int, slice]) -> Operand:
    """`x`, cut along the axes that `slices` names."""
    cuts = [slices.get(axis, slice(None)) for axis in range(len(x.shape))]
    shape = tuple(len(range(size)[cut]) for size, cut in zip(x.shape, cuts, strict=True))
    if 0 in shape:
        return Operand(b.constant(np.empty(trimmed(shape), x.dtype)), shape)
    held = zip(x.value.shape, cuts[len(cuts) - len(x.value.shape) :], strict=True)
    taken = [(size, range(size) if size == 1 else range(size)[cut], cut) for size, cut in held]
    value = x.value
    if any(entries != range(size) for size, entries, _ in taken):
        # An axis with one entry goes, so that a single number becomes a scalar.
        index = tuple(entries[0] if len(entries) == 1 else cut for _, entries, cut in taken)
        left = tuple(len(entries) for _, entries, _ in taken if len(entries) != 1)
        value = b.call(
            operator.getitem, value, index, shape=left, dtype=x.dtype, memory=Memory.VIEW
        )
    return wrap(b, value, shape, tuple(len(entries) for _, entries, _ in taken))


@rule("slice")
def _slice(
    b: Builder,
    out: Any,
    x: Operand,
    *,
    start_indices: Shape,
    limit_indices: Shape,
    strides: Shape | None,
) -> Operand:
    cuts = map(slice, start_indices, limit_indices, strides or itertools.repeat(1))
    return sliced(b, x, dict(enumerate(cuts)))


@rule("rev")
def _rev(b: Builder, out: Any, x: Operand, *, dimensions: Shape) -> Operand:
    return sliced(b, x, dict.fromkeys(dimensions, slice(None, None, -1)))


@rule("split")
def _split(b: Builder, out: Any, x: Operand, *, sizes: Shape, axis: int) -> list[Operand]:
    edges = itertools.pairwise(itertools.accumulate(map(int, sizes), initial=0))
    return [sliced(b, x, {axis: slice(*edge)}) for edge in edges]


@rule("unstack")
def _unstack(b: Builder, out: Any, x: Operand, *, axis: int) -> list[Operand]:
    parts = (sliced(b, x, {axis: slice(i, i + 1)}) for i in range(len(out)))
    return [reshaped(b, part, out[0].shape) for part in parts]


@rule("concatenate")
def _concatenate(b: Builder, out: Any, *xs: Operand, dimension: int) -> Operand:
    """Each part is assigned to its place, so that one that repeats is never written out apart."""
    edges = itertools.pairwise(itertools.accumulate((x.shape[dimension] for x in xs), initial=0))
    places = tuple((*[slice(None)] * dimension, slice(*edge)) for edge in edges)
    parts = (x.value for x in xs)
    value = b.call(_assembled, out.shape, places, *parts, shape=out.shape, dtype=xs[0].dtype)
    return wrap(b, value, out.shape)


def _assembled(shape: Shape, places: tuple[Any, ...], *parts: Any) -> np.ndarray:
    result = np.empty(shape, parts[0].dtype)
    for place, part in zip(places, parts):  # noqa: B905, for speed
        result[place] = part
    return result


@rule("stack")
def _stack(b: Builder, out: Any, *xs: Operand, axis: int) -> Operand:
    places = tuple((*[slice(None)] * axis, i) for i in range(len(xs)))
    parts = (x.value for x in xs)
    value = b.call(_assembled, out.shape, places, *parts, shape=out.shape, dtype=xs[0].dtype)
    return wrap(b, value, out.shape)


@rule("tile")
def _tile(b: Builder, out: Any, x: Operand, *, reps: Shape) -> Operand:
    def interleaved(first: Sequence[int], second: Sequence[int]) -> Shape:
        return tuple(itertools.chain(*zip(first, second, strict=True)))

    repeated = wrap(b, x.value, interleaved(reps, x.shape), interleaved([1] * len(reps), x.compact))
    return wrap(b, dense(b, repeated, out.shape), out.shape)


@rule("pad")
def _pad(b: Builder, out: Any, x: Operand, fill: Operand, *, padding_config: Any) -> Operand:
    """Negative padding crops."""
    kept, place = {}, []
    for axis, (low, _, inner) in enumerate(padding_config):
        stride = int(inner) + 1
        first, stop = max(-(int(low) // stride), 0), -((int(low) - out.shape[axis]) // stride)
        stop = max(min(stop, x.shape[axis]), first)
        start = int(low) + first * stride
        kept[axis] = slice(first, stop)
        place.append(slice(start, start + (stop - first) * stride, stride))
    parts = fill.value, sliced(b, x, kept).value
    value = b.call(
        _assembled, out.shape, (..., tuple(place)), *parts, shape=out.shape, dtype=x.dtype
    )
    return wrap(b, value, out.shape)


class _Windows(NamedTuple):
    """Where an operand is read or written: one window of it for each vector of `indices`."""

    indices: Operand
    started: Shape  # the operand's axes that a vector's entries are for
    paired: dict[int, int]  # the operand's batch axes, each with that of `indices`
    sizes: Shape  # of a window


def _positions(
    b: Builder, windows: _Windows, shape: Shape, axes: Sequence[int]
) -> tuple[Operand, Value]:
    """The windows' flat positions among `axes` of an operand of `shape`, and which are in bounds.

    Their shape is that of the batch of vectors, and then the window's. One that is out of bounds is
    moved until it is in.
    """
    indices, batch = windows.indices, windows.indices.shape[:-1]
    support(indices.dtype != np.uint64, "indices of the type uint64")
    grid = batch + tuple(windows.sizes[axis] for axis in axes)
    varying = fixed = zero = b.constant(0, np.intp)
    inside = b.constant(True)
    for i, axis in enumerate(axes):
        stride = b.constant(math.prod(shape[later] for later in axes[i + 1 :]), np.intp)
        along = windows.paired.get(axis, len(batch) + i)
        offsets = apply(b, np.multiply, counting(b, grid, along, np.intp).value, stride)
        fixed = apply(b, np.add, fixed, offsets)
        if axis in windows.started:
            entry = windows.started.index(axis)
            given = sliced(b, indices, {len(batch): slice(entry, entry + 1)})
            start = b.cast(reshaped(b, given, batch + (1,) * len(axes)).value, np.intp)
            last = b.constant(shape[axis] - windows.sizes[axis], np.intp)
            clamped = apply(b, _clamped, start, zero, last)
            is_kept = apply(b, np.equal, start, clamped, dtype=bool)
            inside = apply(b, np.bitwise_and, inside, is_kept)
            varying = apply(b, np.add, varying, apply(b, np.multiply, clamped, stride))
    return Operand(apply(b, np.add, varying, fixed), grid), inside


def _clamped(x: Any, low: Any, high: Any) -> Any:
    return np.minimum(np.maximum(x, low), high) if x.ndim else min(max(x, low), high)


@rule("gather", ignoring=_PROMISES)
def _gather(
    b: Builder,
    out: Any,
    x: Operand,
    indices: Operand,
    *,
    dimension_numbers: Any,
    slice_sizes: Shape,
    mode: Any,
    fill_value: Any,
) -> Operand:
    numbers, rank = dimension_numbers, len(x.shape)
    support(mode in (_Mode.CLIP, _Mode.PROMISE_IN_BOUNDS, _Mode.FILL_OR_DROP), f"gather's {mode}")
    support(0 not in x.shape, "a gather from nothing")
    paired = zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    windows = _Windows(indices, numbers.start_index_map, dict(paired), slice_sizes)
    # Axes that are taken whole need no positions, and are copied in runs.
    whole = [
        axis
        for axis in other_axes(rank, *windows.started, *windows.paired)
        if slice_sizes[axis] == x.shape[axis]
    ]
    cut = other_axes(rank, *whole)
    before = [axis for axis in whole if axis < min(cut, default=0)]
    after = whole[len(before) :]
    positions, inside = _positions(b, windows, x.shape, cut)
    source = grouped(b, x, before, cut, after)
    taken = source.shape[0], *positions.shape, source.shape[2]
    value = b.call(TAKE, source, dense(b, positions), 1, shape=taken, dtype=x.dtype)
    if mode == _Mode.FILL_OR_DROP:
        support(out.dtype == x.dtype, "a gather of keys that fills")
        inside = b.reshape(inside, (*inside.shape, 1) if inside.shape else ())
        filled = select(b, inside, value, b.constant(fill_value, x.dtype))
        value = b.expand(filled, taken)

    # Each axis of the result by its name: an axis of the operand, or ~i for axis i of the batch.
    batch = [~i for i in range(len(indices.shape) - 1)]
    offsets = iter(other_axes(rank, *numbers.collapsed_slice_dims, *windows.paired))
    batches = iter(batch)
    wanted = [next(offsets if i in numbers.offset_dims else batches) for i in range(out.ndim)]
    names = [name for name in (*before, *batch, *cut, *after) if name in wanted]
    result = wrap(b, value, tuple(out.shape[wanted.index(name)] for name in names))
    return transposed(b, result, [names.index(name) for name in wanted])


def _register_scatter(name: str, ufunc: np.ufunc | None) -> None:
    @rule(name, ignoring=(*_PROMISES, "update_consts"))
    def scatter(
        b: Builder,
        out: Any,
        x: Operand,
        indices: Operand,
        updates: Operand,
        *,
        dimension_numbers: Any,
        mode: Any,
        update_jaxpr: Any,
    ) -> Operand:
        numbers, axes = dimension_numbers, range(len(x.shape))
        support(ufunc is not None or update_jaxpr is None, "a scatter that applies a function")
        support(
            mode in (_Mode.CLIP, _Mode.PROMISE_IN_BOUNDS, _Mode.FILL_OR_DROP), f"{name}'s {mode}"
        )
        if 0 in updates.shape:
            return x
        batch_axes = numbers.operand_batching_dims
        paired = dict(zip(batch_axes, numbers.scatter_indices_batching_dims, strict=True))
        spanned = other_axes(len(axes), *numbers.inserted_window_dims, *paired)
        spans = dict(zip(spanned, numbers.update_window_dims, strict=True))
        sizes = tuple(updates.shape[spans[axis]] if axis in spans else 1 for axis in axes)
        windows = _Windows(indices, numbers.scatter_dims_to_operand_dims, paired, sizes)
        positions, inside = _positions(b, windows, x.shape, axes)
        size = math.prod(x.shape)
        if mode != _Mode.CLIP:  # to a spare entry at the end
            moved = select(b, inside, positions.value, b.constant(size, np.intp))
            positions = Operand(moved, positions.shape)
        order = [*other_axes(len(updates.shape), *spans.values()), *spans.values()]
        flat = dense(b, x, (size,)), dense(b, positions, (math.prod(updates.shape),))
        value = b.call(
            _scattered, ufunc, *flat, grouped(b, updates, order), shape=(size,), dtype=x.dtype
        )
        return wrap(b, value, out.shape)


def _scattered(ufunc: np.ufunc | None, x: Any, positions: Any, updates: Any) -> np.ndarray:
    result = np.zeros(len(x) + 1, x.dtype)
    result[:-1] = x
    if ufunc is None:
        result[positions] = updates
    else:
        ufunc.at(result, positions, updates)
    return result[:-1]


_register_scatter("scatter", None)
_register_scatter("scatter-add", np.add)
_register_scatter("scatter-max", np.maximum)
_register_scatter("scatter-min", np.minimum)


@rule("dynamic_slice")
def _dynamic_slice(
    b: Builder, out: Any, x: Operand, *starts: Operand, slice_sizes: Shape
) -> Operand:
    arguments = dense(b, x), slice_sizes, *(start.value for start in starts)
    value = b.call(_window, *arguments, shape=out.shape, dtype=x.dtype, memory=Memory.VIEW)
    return wrap(b, value, out.shape)


def _window(x: Any, sizes: Shape, *starts: Any) -> np.ndarray:
    index = []
    for start, size, length in zip(starts, sizes, x.shape):  # noqa: B905, for speed
        first = min(max(int(start), 0), length - size)
        index.append(slice(first, first + size))
    return x[*index, ...]


@rule("dynamic_update_slice")
def _dynamic_update(b: Builder, out: Any, x: Operand, update: Operand, *starts: Operand) -> Operand:
    arguments = dense(b, x), update.value, update.shape, *(start.value for start in starts)
    return wrap(b, b.call(_updated, *arguments, shape=out.shape, dtype=x.dtype), out.shape)


def _updated(x: Any, update: Any, sizes: Shape, *starts: Any) -> np.ndarray:
    result = np.array(x)
    _window(result, sizes, *starts)[...] = update
    return result
