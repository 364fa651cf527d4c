"""Order statistics, which sort only what is small. A mask holds booleans, or weights."""

import jax.numpy as jnp
from jax import Array, lax

from jaxmm._core.arrays import epsilon, total, totals, weigh

_MOST_SORTED = 2048
_TIE = 16  # sums of weights are equal within this many rounding errors


def kth_smallest(x: Array, mask: Array, k: Array, axis: int = -1) -> Array:
    """The value of rank `k`, from 0, among the entries of `x` in `mask`. `axis` is kept.

    With weights it is the largest entry that has no more than the weight `k` below it.

    Floats order like their bit patterns, so the answer is found by counting, which XLA does many
    times faster than it sorts.
    """
    if _is_sorted(x, mask):
        return _ranked(x, mask, k, axis)
    weights, mask = mask, mask.astype(bool)
    width = 8 * x.dtype.itemsize
    unsigned = jnp.dtype(f"uint{width}")
    sign = unsigned.type(1 << (width - 1))
    bits = lax.bitcast_convert_type(lax.stop_gradient(x), unsigned)
    keys = jnp.where(bits >= sign, ~bits, bits | sign)
    keys = jnp.where(mask, keys, ~unsigned.type(0))
    # Only a count along the last axis is vectorised.
    along = (lax.broadcast_to_rank(a, keys.ndim).swapaxes(axis, -1) for a in (keys, weights, k))
    found = _kth_key(*along).swapaxes(axis, -1)
    # Reading the value from x, not from its bits, keeps it differentiable.
    return jnp.max(
        jnp.where(keys <= found, jnp.where(mask, x, -jnp.inf), -jnp.inf), axis, keepdims=True
    )


def _kth_key(keys: Array, weights: Array, k: Array) -> Array:
    """The largest integer with at most `k` of the `keys` below it, two bits at a time."""

    def decide_digit(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        found, unit = state
        trials = [found + digit * unit for digit in (1, 2, 3)]
        if weights.dtype == bool:
            below = totals(*((keys < trial).astype(jnp.int32) for trial in trials))
        else:  # a running sum of floats would miss ties
            below = [total(weigh(keys < trial, weights)) for trial in trials]
        for trial, amount in zip(trials, below, strict=True):
            found = jnp.where(amount <= k, trial, found)
        return found, unit >> 2

    width = 8 * keys.dtype.itemsize
    start = jnp.zeros_like(keys[..., :1]), jnp.asarray(keys.dtype.type(1 << (width - 2)))
    return lax.fori_loop(0, width // 2, decide_digit, start)[0]


def _is_sorted(x: Array, mask: Array) -> bool:
    return x.size <= _MOST_SORTED and mask.dtype == bool


def _ranked(x: Array, mask: Array, ranks: Array, axis: int) -> Array:
    ordered = jnp.sort(jnp.where(mask, x, jnp.inf), axis, stable=False)
    return jnp.take_along_axis(ordered, lax.broadcast_to_rank(ranks, x.ndim), axis, mode="clip")


def count(mask: Array, axis: int = -1) -> Array:
    """The number of true entries along `axis`, or the sum of the weights. `axis` is kept."""
    return jnp.sum(mask, axis, keepdims=True, dtype=jnp.int32 if mask.dtype == bool else mask.dtype)


def counts(*masks: Array, axis: int = -1) -> list[Array]:
    """`count` for several boolean masks, as one kernel."""
    return totals(*(mask.astype(jnp.int32) for mask in masks), axis=axis)


def reaching(x: Array, mask: Array, amount: Array, axis: int = -1) -> Array:
    """The least entry with `amount` of `mask` at or below it. `axis` is kept."""
    if mask.dtype == bool:
        return kth_smallest(x, mask, jnp.ceil(amount).astype(jnp.int32) - 1, axis)
    return kth_smallest(x, mask, amount * (1 - _TIE * epsilon(mask)), axis)


def low_median(x: Array, mask: Array, axis: int = -1) -> Array:
    """The lower of the middle entries in `mask`, or 0 if there is none. `axis` is kept."""
    n = count(mask, axis)
    return jnp.where(n > 0, reaching(x, mask, n.astype(x.dtype) / 2, axis), 0)


def median(x: Array, mask: Array, axis: int = -1) -> Array:
    """The median of the entries in `mask`, or 0 if there is none. `axis` is kept."""
    n = count(mask, axis)
    if _is_sorted(x, mask):
        low, high = (_ranked(x, mask, rank >> 1, axis) for rank in (n - 1, n))
        return jnp.where(n > 0, low / 2 + high / 2, 0)
    low = low_median(x, mask, axis)
    above = jnp.where(x > low, mask, jnp.zeros((), mask.dtype))
    next_up = jnp.min(jnp.where(above, x, jnp.inf), axis, keepdims=True)
    whole = n if mask.dtype == bool else n * (1 - _TIE * epsilon(mask))
    high = jnp.where((2 * count(above, axis) >= whole) & (n > 0), next_up, low)
    return low / 2 + high / 2
