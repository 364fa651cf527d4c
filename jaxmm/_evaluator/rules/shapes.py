"""Primitives that move entries to places that are known beforehand."""

import itertools
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmm._evaluator.graph import Builder, Memory, Shape
from jaxmm._evaluator.translation import Operand, dense, reshaped, rule, transposed, trimmed, wrap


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
