"""Masked order statistics, which sort only what is small."""

import jax.numpy as jnp
from jax import Array, lax

_MOST_SORTED = 2048


def kth_smallest(x: Array, mask: Array, k: Array, axis: int = -1) -> Array:
    """The value of rank `k`, from 0, among the entries of `x` in `mask`. `axis` is kept.

    Floats order like their bit patterns, so the answer is found one bit at a time by counting.
    XLA vectorises the counts, which makes this many times faster than its sort.
    """
    if x.size <= _MOST_SORTED:
        return _ranked(x, mask, k, axis)
    width = 8 * x.dtype.itemsize
    unsigned = jnp.dtype(f"uint{width}")
    sign = unsigned.type(1 << (width - 1))
    bits = lax.bitcast_convert_type(lax.stop_gradient(x), unsigned)
    keys = jnp.where(bits >= sign, ~bits, bits | sign)
    keys = jnp.where(mask, keys, ~unsigned.type(0))

    def decide_bit(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        found, bit = state
        below = jnp.sum(keys < (found | bit), axis, keepdims=True, dtype=jnp.int32)
        return jnp.where(below <= k, found | bit, found), bit >> 1

    nothing = jnp.zeros_like(jnp.max(keys, axis, keepdims=True))
    found, _ = lax.fori_loop(0, width, decide_bit, (nothing, jnp.asarray(sign)))
    # Reading the value from x, not from its bits, keeps it differentiable.
    return jnp.max(
        jnp.where(keys <= found, jnp.where(mask, x, -jnp.inf), -jnp.inf), axis, keepdims=True
    )


def _ranked(x: Array, mask: Array, ranks: Array, axis: int) -> Array:
    ordered = jnp.sort(jnp.where(mask, x, jnp.inf), axis, stable=False)
    return jnp.take_along_axis(ordered, lax.broadcast_to_rank(ranks, x.ndim), axis, mode="clip")


def count(mask: Array, axis: int = -1) -> Array:
    """The number of true entries along `axis`, which is kept."""
    return jnp.sum(mask, axis, keepdims=True, dtype=jnp.int32)


def low_median(x: Array, mask: Array, axis: int = -1) -> Array:
    """The lower of the middle entries in `mask`, or 0 if there is none. `axis` is kept."""
    n = count(mask, axis)
    return jnp.where(n > 0, kth_smallest(x, mask, (n - 1) >> 1, axis), 0)


def median(x: Array, mask: Array, axis: int = -1) -> Array:
    """The median of the entries in `mask`, or 0 if there is none. `axis` is kept."""
    n = count(mask, axis)
    if x.size <= _MOST_SORTED:
        low, high = (_ranked(x, mask, rank >> 1, axis) for rank in (n - 1, n))
        return jnp.where(n > 0, low / 2 + high / 2, 0)
    low = low_median(x, mask, axis)
    above = mask & (x > low)
    next_up = jnp.min(jnp.where(above, x, jnp.inf), axis, keepdims=True)
    high = jnp.where((2 * count(above, axis) == n) & (n > 0), next_up, low)
    return low / 2 + high / 2
