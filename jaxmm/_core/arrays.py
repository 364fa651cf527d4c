"""Array helpers that every layer shares."""

import jax.numpy as jnp
from jax import Array, lax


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


def divide(a: Array | float, b: Array) -> Array:
    """`a / b`, and 0 where `b` is 0."""
    return jnp.where(b == 0, 0, a / jnp.where(b == 0, 1, b))


def epsilon(x: Array) -> float:
    """The relative rounding error of the type of `x`."""
    return float(jnp.finfo(x.dtype).eps)


def saturate(x: Array) -> Array:
    """Replace an overflow by the largest finite number of the same sign."""
    largest = float(jnp.finfo(x.dtype).max)
    return jnp.clip(x, -largest, largest)
