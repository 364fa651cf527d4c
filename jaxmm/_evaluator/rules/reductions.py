"""Primitives that work along some axes: sums, extremes, sorting and their kin."""

import functools
import math
from typing import Any

import numpy as np

from jaxmm._evaluator.graph import ASTYPE, DOT, TAKE, Builder, Method, Shape, Value, support
from jaxmm._evaluator.rules.elementwise import apply
from jaxmm._evaluator.rules.indexing import counting
from jaxmm._evaluator.translation import (
    Operand,
    dense,
    grouped,
    other_axes,
    reshaped,
    rule,
    trimmed,
    wrap,
)

_LONGEST_RUNNING_SUM = 4096  # beyond it, only a pairwise sum keeps its digits
_UFUNCS: dict[str, np.ufunc] = {
    "add": np.add,
    "mul": np.multiply,
    "max": np.maximum,
    "min": np.minimum,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
}
_ARGMAX, _ARGMIN = Method("argmax"), Method("argmin")
_MOST_SORTED_WHOLE = 128


def _reduced(b: Builder, ufunc: np.ufunc, x: Operand, axes: Shape, shape: Shape) -> Operand:
    length, axes = math.prod(x.shape[axis] for axis in axes), tuple(sorted(axes))
    if length == 0:
        return Operand(b.constant(_identity(ufunc, x.dtype)), shape)
    if length == 1:
        return reshaped(b, x, shape)
    if ufunc is np.add and x.dtype.kind == "f":
        return wrap(b, _sum(b, x, axes), shape)
    flags = x.value.made_by(ASTYPE)
    if ufunc is np.add and flags and flags[0].dtype == bool and length <= _LONGEST_RUNNING_SUM:
        counts = _sum(b, Operand(b.cast(flags[0], np.float32), x.shape), axes)
        return wrap(b, b.cast(b.cast(counts, np.int32), x.dtype), shape)
    value = b.call(ufunc.reduce, dense(b, x), axes, x.dtype, shape=shape, dtype=x.dtype)
    return wrap(b, value, shape)


def _sum(b: Builder, x: Operand, axes: Shape) -> Value:
    """As a product with ones, which BLAS does several times as fast as NumPy adds."""
    before = range(axes[0])
    after = other_axes(len(x.shape), *before, *axes)
    terms = grouped(b, x, before, axes, after)
    rows, length, columns = terms.shape
    if length > _LONGEST_RUNNING_SUM:
        return b.call(_pairwise, terms, shape=(rows, columns), dtype=x.dtype)
    ones = b.constant(np.ones(length, x.dtype))
    if columns > 1:
        return b.call(np.matmul, ones, terms, shape=(rows, columns), dtype=x.dtype)
    shape = trimmed((rows,))
    return b.call(DOT, b.reshape(terms, (*shape, length)), ones, shape=shape, dtype=x.dtype)


def _pairwise(x: np.ndarray) -> np.ndarray:
    """NumPy sums in pairs only along the axis that is contiguous."""
    return np.add.reduce(np.ascontiguousarray(x.swapaxes(1, 2)), 2)


def _identity(ufunc: np.ufunc, dtype: np.dtype) -> np.ndarray:
    if ufunc.identity is not None:
        return np.array(ufunc.identity).astype(dtype)
    if dtype.kind in "iu":
        low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
        return np.array(low if ufunc is np.maximum else high, dtype)
    extremes = (False, True) if dtype.kind == "b" else (-np.inf, np.inf)
    return np.array(extremes[ufunc is np.minimum], dtype)


def _register(name: str, ufunc: np.ufunc) -> None:
    @rule(name)
    def translate(b: Builder, out: Any, x: Operand, *, axes: Shape) -> Operand:
        return _reduced(b, ufunc, x, axes, out.shape)


for _name, _ufunc in _UFUNCS.items():
    _register("reduce_" + {"add": "sum", "mul": "prod"}.get(_name, _name), _ufunc)


@rule("reduce", ignoring=["computation"])
def _reduce(b: Builder, out: Any, *xs: Operand, jaxpr: Any, dimensions: Shape) -> list[Operand]:
    """Several plain reductions side by side, each with its starting value."""
    count, body, results = len(out), jaxpr.jaxpr, []
    makers = {equation.outvars[0]: equation for equation in body.eqns}
    for i, (x, start) in enumerate(zip(xs[:count], xs[count:], strict=True)):
        maker = next((y for name, y in makers.items() if name is body.outvars[i]), None)
        pair = {id(body.invars[i]), id(body.invars[count + i])}
        is_plain = maker and maker.primitive.name in _UFUNCS and set(map(id, maker.invars)) == pair
        support(bool(is_plain), "a reduction by a function of its own")
        ufunc = _UFUNCS[makers[body.outvars[i]].primitive.name]
        result = _reduced(b, ufunc, x, dimensions, out[i].shape)
        results.append(Operand(apply(b, ufunc, result.value, start.value), result.shape))
    return results


def _position(b: Builder, out: Any, method: Method, x: Operand, axis: int) -> Operand:
    value = b.call(method, dense(b, x), axis, shape=out.shape, dtype=np.intp)
    return wrap(b, b.cast(value, out.dtype), out.shape)


@rule("argmax", ignoring=["index_dtype"])
def _argmax(b: Builder, out: Any, x: Operand, *, axes: Shape) -> Operand:
    return _position(b, out, _ARGMAX, x, axes[0])


@rule("argmin", ignoring=["index_dtype"])
def _argmin(b: Builder, out: Any, x: Operand, *, axes: Shape) -> Operand:
    return _position(b, out, _ARGMIN, x, axes[0])


@rule("cumsum")
def _cumsum(b: Builder, out: Any, x: Operand, *, axis: int, reverse: bool) -> Operand:
    value = b.call(_cumulated, dense(b, x), axis, reverse, shape=out.shape, dtype=x.dtype)
    return wrap(b, value, out.shape)


def _cumulated(x: np.ndarray, axis: int, reverse: bool) -> np.ndarray:
    """In float64, since XLA's tree of sums loses fewer digits than a running sum does."""
    if reverse:
        return np.flip(_cumulated(np.flip(x, axis), axis, False), axis).copy()
    return x.cumsum(axis, np.float64 if x.dtype.kind == "f" else x.dtype).astype(x.dtype)


def _ranks(x: Any) -> Any:
    """Integers in the order −NaN, −∞, …, −0, 0, …, ∞, NaN."""
    if x.dtype.kind != "f":
        return x
    bits, sign = x.view(f"i{x.dtype.itemsize}"), 8 * x.dtype.itemsize - 1
    return bits ^ ((bits >> sign) & (2**sign - 1))


def _compared(ufunc: np.ufunc, x: Any, y: Any) -> Any:
    return ufunc(_ranks(x), _ranks(y))


def _register_comparison(name: str, ufunc: np.ufunc) -> None:
    compare = functools.partial(_compared, ufunc)

    @rule(name)
    def translate(b: Builder, out: Any, x: Operand, y: Operand) -> Operand:
        return Operand(apply(b, compare, x.value, y.value, dtype=bool), out.shape)


_register_comparison("eq_to", np.equal)
_register_comparison("le_to", np.less_equal)
_register_comparison("lt_to", np.less)


@rule("sort", ignoring=["is_stable"])
def _sort(b: Builder, out: Any, *xs: Operand, dimension: int, num_keys: int) -> list[Operand]:
    """As in JAX, NaN comes last and the two zeros are equal."""
    shape, arrays = xs[0].shape, [dense(b, x) for x in xs]
    if len(xs) == 1:
        return [wrap(b, b.call(np.sort, *arrays, dimension, shape=shape, dtype=xs[0].dtype), shape)]
    order = b.call(_order, dimension, *arrays[:num_keys], shape=shape, dtype=np.intp)
    return [_along(b, x, wrap(b, order, shape), dimension) for x in xs]


def _along(b: Builder, x: Operand, order: Operand, axis: int) -> Operand:
    """`np.take_along_axis`, with all but `order` worked out beforehand."""
    positions = b.constant(0, np.intp)
    for i in sorted(range(len(x.shape)), key=lambda i: i == axis):
        index = order if i == axis else counting(b, order.shape, i, np.intp)
        stride = b.constant(math.prod(x.shape[i + 1 :]), np.intp)
        positions = apply(b, np.add, positions, apply(b, np.multiply, index.value, stride))
    flat = dense(b, x, (math.prod(x.shape),))
    return Operand(b.call(TAKE, flat, positions, shape=positions.shape, dtype=x.dtype), order.shape)


def _order(axis: int, *keys: np.ndarray) -> np.ndarray:
    return np.lexsort(keys[::-1], axis)


@rule("top_k", ignoring=["is_stable"])
def _top_k(b: Builder, out: Any, x: Operand, *, k: int, axis: int) -> list[Operand]:
    shape = out[0].shape
    order = wrap(b, b.call(_largest, dense(b, x), k, axis, shape=shape, dtype=np.intp), shape)
    return [_along(b, x, order, axis), Operand(b.cast(order.value, out[1].dtype), shape)]


def _largest(x: np.ndarray, k: int, axis: int) -> np.ndarray:
    """The places of the `k` largest, with the earlier of equal ones first."""
    falling = ~_ranks(x).swapaxes(axis, -1)
    if x.dtype.itemsize > 4:
        return falling.argsort(kind="stable")[..., :k].swapaxes(axis, -1).copy()
    # With its place in the low bits each entry is distinct, and the quicker, unstable sorts serve.
    tagged = falling.astype(np.int64) << 31 | np.arange(falling.shape[-1])
    if tagged.shape[-1] > _MOST_SORTED_WHOLE:
        tagged = np.partition(tagged, k - 1)[..., :k]
    tagged.sort()
    return (tagged[..., :k] & (2**31 - 1)).swapaxes(axis, -1).astype(np.intp, order="C")
