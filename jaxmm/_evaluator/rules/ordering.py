"""Sorting, and comparisons in the total order of floats."""

import functools
from typing import Any

import numpy as np

from jaxmm._evaluator.builder import Builder
from jaxmm._evaluator.operands import Operand, dense, wrap
from jaxmm._evaluator.rules.elementwise import apply
from jaxmm._evaluator.translation import rule


def _ranks(x: Any) -> Any:
    """Integers in the order −NaN, −∞, …, −0, 0, …, ∞, NaN."""
    if x.dtype.kind != "f":
        return x
    bits = x.view(f"i{x.dtype.itemsize}")
    return bits ^ ((bits >> (8 * x.dtype.itemsize - 1)) & np.iinfo(bits.dtype).max)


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
    return [
        wrap(b, b.call(np.take_along_axis, x, order, dimension, shape=shape, dtype=x.dtype), shape)
        for x in arrays
    ]


def _order(axis: int, *keys: np.ndarray) -> np.ndarray:
    return np.lexsort(keys[::-1], axis)


@rule("top_k", ignoring=["is_stable"])
def _top_k(b: Builder, out: Any, x: Operand, *, k: int, axis: int) -> list[Operand]:
    shape, array = out[0].shape, dense(b, x)
    order = b.call(_largest, array, k, axis, shape=shape, dtype=np.intp)
    values = b.call(np.take_along_axis, array, order, axis, shape=shape, dtype=x.dtype)
    return [wrap(b, values, shape), wrap(b, b.cast(order, out[1].dtype), shape)]


def _largest(x: np.ndarray, k: int, axis: int) -> np.ndarray:
    """The places of the `k` largest, with the earlier of equal ones first."""
    falling = ~_ranks(x).swapaxes(axis, -1)
    if x.dtype.itemsize > 4:
        return falling.argsort(kind="stable")[..., :k].swapaxes(axis, -1).copy()
    # With its place in the low bits each entry is distinct, and the quicker, unstable sorts serve.
    tagged = falling.astype(np.int64) << 31 | np.arange(falling.shape[-1])
    tagged.partition(k - 1)
    return (np.sort(tagged[..., :k]) & (2**31 - 1)).astype(np.intp).swapaxes(axis, -1).copy()
