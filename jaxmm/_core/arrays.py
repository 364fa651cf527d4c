"""Array helpers that every layer shares, and the shapes that recur in their signatures.

There are n rows, and k columns, of which the first is the intercept's. A lane is one problem: a
fold, a λ and a start. Fold 0 holds out nothing.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, Shaped

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Integer = Int[Array, ""]

Design = Float[Array, "n k"]
Coefs = Float[Array, "k"]
ColumnMask = Bool[Array, "k"]
Cells = Float[Array, "n p"]  # without the intercept's column
ByColumn = Float[Array, "p"]

ByRow = Float[Array, "n"]
RowMask = Bool[Array, "n"]
Leaders = Int[Array, "n"]  # the first row of each row's group
FoldRows = Bool[Array, "folds 1 n"]  # what each fold trains on

ByLam = Float[Array, "lanes"]
ByLane = Float[Array, "folds lanes 1"]
LaneCoefs = Float[Array, "folds lanes k"]
LaneRows = Float[Array, "folds lanes n"]

# For what works along the last axis, and keeps it.
Values = Float[Array, "*#batch n"]
Counts = Shaped[Array, "*#batch n"]  # a mask, or weights
Reduced = Float[Array, "*#batch 1"]
T = TypeVar("T")

# Beyond this length a running sum loses digits, and XLA's own tree of sums is needed.
_LONGEST_RUNNING_SUM = 4096


def dot(a: Array, b: Array) -> Array:
    """`a @ b` for a matrix or vector `b`, in full precision: GPUs would otherwise use TF32."""
    contraction = ((a.ndim - 1,), (0,)), ((), ())
    return lax.dot_general(a, b, contraction, precision=lax.Precision.HIGHEST)


def dot_transposed(a: Array, b: Array) -> Array:
    """`a @ b.T` in full precision, without forming the transpose."""
    contraction = ((a.ndim - 1,), (1,)), ((), ())
    return lax.dot_general(a, b, contraction, precision=lax.Precision.HIGHEST)


def total(x: Array) -> Array:
    """Sum over the last axis, which is kept so that the result broadcasts against `x`."""
    return jnp.sum(x, axis=-1, keepdims=True)


def totals(*xs: Array, axis: int = -1) -> list[Array]:
    """Several sums along `axis`, which is kept, as one kernel. Apart they take three each."""
    xs = tuple(jnp.broadcast_arrays(*xs))
    axis %= xs[0].ndim
    if xs[0].shape[axis] > _LONGEST_RUNNING_SUM and any(x.dtype.kind == "f" for x in xs):
        return [jnp.sum(x, axis, keepdims=True, dtype=x.dtype) for x in xs]
    zeros = tuple(x.dtype.type(0) for x in xs)
    sums = lax.reduce(xs, zeros, lambda a, b: tuple(map(lax.add, a, b)), (axis,))
    return [jnp.expand_dims(x, axis) for x in sums]


def extremes(a: Array, b: Array, in_a: Array, in_b: Array, axis: int) -> Sequence[Array]:
    """The least of `a` and the largest of `b` under their masks, as one kernel."""
    far = a.dtype.type(jnp.inf)
    return lax.reduce(
        [jnp.where(in_a, a, far), jnp.where(in_b, b, -far)],
        [far, -far],
        lambda x, y: [lax.min(x[0], y[0]), lax.max(x[1], y[1])],
        (axis,),
    )


def indicator(condition: Array, like: Array) -> Array:
    """1 where `condition` holds and 0 elsewhere, in the type of `like`."""
    return condition.astype(like.dtype)


def weigh(rows: Array, x: Array) -> Array:
    """`x` times each row's count, which is a boolean or a weight; 0 where that is, whatever `x`."""
    return jnp.where(rows, x, 0) if rows.dtype == bool else jnp.where(rows > 0, rows * x, 0)


def counted(rows: Array, counts: Array | None) -> Array:
    """The mask `rows` (..., n), with each row's weight in place of True if there are any."""
    return rows if counts is None else weigh(rows, jnp.broadcast_to(counts, rows.shape))


def pick(x: Array, index: Array) -> Array:
    """`x[index]` for an index that is known to be in range, which spares XLA its checks."""
    return x.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def either(condition: Array, a: T, b: T) -> T:
    """`jnp.where` for pytrees."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


def branch(condition: Array, a: T, b: T) -> T:
    """`either` for a scalar condition, without a kernel for each array."""
    return lax.cond(condition, lambda: a, lambda: b)


def repeat(xp: Any, condition: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
    """`lax.while_loop` for code that runs with `xp` as NumPy too."""
    if xp is jnp:
        return lax.while_loop(condition, body, state)
    while condition(state):
        state = body(state)
    return state


def divide(a: Array | float, b: Array) -> Array:
    """`a / b`, and 0 where `b` is 0."""
    zero = b == 0  # `jnp.where` would take twice the equations
    ratio = a / lax.select(zero, lax.full_like(b, 1), b)
    return lax.select(jnp.broadcast_to(zero, ratio.shape), lax.full_like(ratio, 0), ratio)


def epsilon(x: Array) -> float:
    """The relative rounding error of the type of `x`."""
    return float(jnp.finfo(x.dtype).eps)


def saturate(x: Array) -> Array:
    """Replace an overflow by the largest finite number of the same sign."""
    largest = float(jnp.finfo(x.dtype).max)
    return jnp.clip(x, -largest, largest)


def less(xp: Any, rows: Any, terms: Any) -> Any:
    """`rows` less a point that is given as the sum of three `terms`, (..., 3, p)."""
    if xp is np:
        return rows - terms.sum(axis=-2, keepdims=True)
    # The barrier keeps XLA from adding up the terms first, which would lose the small ones.
    for term in range(3):
        rows = lax.optimization_barrier(rows - terms[..., term, None, :])
    return rows
