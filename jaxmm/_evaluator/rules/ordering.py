"""Sorting, and comparisons in the total order of floats."""

import functools
import math
from typing import Any

import numpy as np

from jaxmm._evaluator.builder import Builder
from jaxmm._evaluator.graph import TAKE
from jaxmm._evaluator.operands import Operand, dense, wrap
from jaxmm._evaluator.rules.elementwise import apply
from jaxmm._evaluator.rules.shapes import counting
from jaxmm._evaluator.translation import rule

_MOST_SORTED_WHOLE = 128


def _ranks(x: Any) -> Any:
    """Integers in the order −NaN, −∞, …, −0, 0, …, ∞, NaN."""
    if x.dtype.kind != "f":
        return x
    bits, sign = x.view(f"i{x.dtype.itemsize}"), 8 * x.dtype.itemsize - 1
    return bits ^ ((bits >> sign) & (2**sign - 1))


def _compared(ufunc: np.ufunc, x: Any, y: Any) -> Any:
    return ufunc(_ranks(x), _ranks(y))


def _register(name: str, ufunc: np.ufunc) -> None:
    compare = functools.partial(_compared, ufunc)

    @rule(name)
    def translate(b: Builder, out: Any, x: Operand, y: Operand) -> Operand:
        return Operand(apply(b, compare, x.value, y.value, dtype=bool), out.shape)


_register("eq_to", np.equal)
_register("le_to", np.less_equal)
_register("lt_to", np.less)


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
