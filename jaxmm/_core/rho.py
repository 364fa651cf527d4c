"""Tukey's bisquare, scaled to rise from 0 to 1, and Huber's weight."""

import jax.numpy as jnp
from jax import Array, lax


def _squared_ratio(t: Array, c: Array | float) -> Array:
    ratio = t / c
    one = ratio.dtype.type(1)
    # Clipping first keeps a residual of 1e30 from overflowing in the square.
    return jnp.square(lax.clamp(-one, ratio, one))


def rho(t: Array, c: Array | float) -> Array:
    """ρ(t) = 1 − (1 − (t/c)²)₊³, expanded so that small t loses no digits."""
    v = _squared_ratio(t, c)
    return v * (3 - v * (3 - v))


def weight(t: Array, c: Array | float) -> Array:
    """w(t) = (1 − (t/c)²)₊², which is ψ(t)/t scaled to w(0) = 1."""
    return jnp.square(1 - _squared_ratio(t, c))


def curvature(t: Array, c: Array | float) -> Array:
    """ψ′(t) scaled to 1 at t = 0: (1 − (t/c)²)₊ (1 − 5 (t/c)²)."""
    v = _squared_ratio(t, c)
    return (1 - v) * (1 - 5 * v)


def huber_weight(t: Array) -> Array:
    """min(1, c/|t|), with the c of 95% efficiency. No row's weight ever reaches 0."""
    return 1.345 / jnp.maximum(jnp.abs(t), 1.345)
