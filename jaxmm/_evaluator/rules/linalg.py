"""Products by BLAS, and factorisations by the LAPACK routines that XLA calls."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxmm._evaluator.graph import COPY, DOT, TRANSPOSE, Builder, support
from jaxmm._evaluator.translation import Operand, dense, grouped, other_axes, rule, wrap


@rule("dot_general", ignoring=["preferred_element_type"])
def _dot(b: Builder, out: Any, x: Operand, y: Operand, *, dimension_numbers: Any) -> Operand:
    (x_summed, y_summed), (x_batch, y_batch) = dimension_numbers
    if 0 in x.shape:
        return Operand(b.constant(0, out.dtype), out.shape)
    x, y = (Operand(b.cast(z.value, out.dtype), z.shape) for z in (x, y))
    left = grouped(b, x, x_batch, other_axes(len(x.shape), *x_summed, *x_batch), x_summed)
    right = grouped(b, y, y_batch, y_summed, other_axes(len(y.shape), *y_summed, *y_batch))
    if left.shape[0] == 1:
        left, right = (b.reshape(z, z.shape[1:]) for z in (left, right))
    if right.made_by(TRANSPOSE) and b.is_invariant(right, left):  # BLAS is slower on a transpose
        right = b.call(COPY, right, shape=right.shape, dtype=right.dtype)
    shape = left.shape[:-1] + right.shape[-1:]
    # `dot` starts sooner, but takes a lone 0 for a reason to skip the NaN that it multiplies.
    product = DOT if len(shape) == 2 and left.shape[1] > 1 else np.matmul
    return wrap(b, b.call(product, left, right, shape=shape, dtype=out.dtype), out.shape)


@functools.cache
def _routine(library: str, name: str, dtype: np.dtype) -> Callable[..., Any]:
    import scipy.linalg  # here, since it takes a while

    return getattr(getattr(scipy.linalg, library), {4: "s", 8: "d"}[dtype.itemsize] + name)


def _matrixwise(
    b: Builder, out: list[Any], function: Callable[..., Any], xs: list[Operand], *options: Any
) -> list[Operand]:
    """`function(*options, *matrices)` for each entry of a batch."""
    batch = xs[0].shape[:-2]
    count = math.prod(batch)
    lead = (count,) * (count > 1)
    arguments = *options, *(dense(b, x, lead + x.shape[-2:]) for x in xs)
    if lead:
        function, arguments = _in_turn, (function, len(options), *arguments)
    types = [(lead + aval.shape[len(batch) :], aval.dtype) for aval in out]
    values = b.calls(function, arguments, types)
    return [wrap(b, x, aval.shape) for x, aval in zip(values, out, strict=True)]


def _in_turn(function: Callable[..., Any], n_options: int, *arguments: Any) -> Any:
    options, stacks = arguments[:n_options], arguments[n_options:]
    results = [function(*options, *matrices) for matrices in zip(*stacks, strict=True)]
    if isinstance(results[0], tuple):
        return tuple(map(np.array, zip(*results, strict=True)))
    return np.array(results)


@rule("cholesky")
def _cholesky(b: Builder, out: Any, x: Operand) -> Operand:
    return _matrixwise(b, [out], _potrf, [x])[0]


def _potrf(x: np.ndarray) -> np.ndarray:
    root, failure = _routine("lapack", "potrf", x.dtype)(x, lower=True)
    return np.full_like(root, np.nan) if failure else root


@rule("triangular_solve", ignoring=["conjugate_a"])
def _triangular_solve(
    b: Builder,
    out: Any,
    a: Operand,
    x: Operand,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
) -> Operand:
    flags = not left_side, lower, transpose_a, unit_diagonal
    return _matrixwise(b, [out], _trsm, [a, x], tuple(map(int, flags)))[0]


def _trsm(flags: tuple[int, ...], a: np.ndarray, x: np.ndarray) -> np.ndarray:
    return _routine("blas", "trsm", a.dtype)(1, a, x, *flags)


@rule("eigh", ignoring=["sort_eigenvalues"])
def _eigh(
    b: Builder, out: Any, x: Operand, *, lower: bool, subset_by_index: Any, algorithm: Any
) -> list[Operand]:
    support(subset_by_index is None and algorithm is None, "eigh with a subset or an algorithm")
    return _matrixwise(b, out, _syevd, [x], lower)


def _syevd(lower: bool, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, vectors, failure = _routine("lapack", "syevd", x.dtype)(x, lower=lower)
    if failure:
        values[...] = vectors[...] = np.nan
    return vectors, values


@rule("lu")
def _lu(b: Builder, out: Any, x: Operand) -> list[Operand]:
    support(0 not in x.shape, "lu of nothing")
    return _matrixwise(b, out, _getrf, [x])


def _getrf(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    factors, pivots, _ = _routine("lapack", "getrf", x.dtype)(x)
    order = list(range(len(x)))
    for i, j in enumerate(pivots.tolist()):
        order[i], order[j] = order[j], order[i]
    return factors, pivots.astype(np.int32), np.array(order, np.int32)
