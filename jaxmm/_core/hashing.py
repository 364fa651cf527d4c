"""Numbers that pass for random, for choices that need spread and not a key."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Int, UInt32

from jaxmm._core.shapes import ByRow, RowMask


def ranks(rows: RowMask) -> UInt32[Array, "n"]:
    """Each row's place among `rows`. Numbers drawn by it do not depend on any padding."""
    return jnp.cumsum(rows, dtype=jnp.uint32)


def in_proportion(counts: ByRow) -> Int[Array, "n"]:
    """Row numbers, in order, each as often as its weight says. They fill Σ `counts` places."""
    places = jnp.arange(len(counts), dtype=counts.dtype) + 0.5
    return jnp.minimum(jnp.searchsorted(jnp.cumsum(counts), places), len(counts) - 1)


def even_uniforms(index: Array) -> Array:
    """In [0, 1), spread by the golden ratio so that they miss any period in `index`."""
    return (index * jnp.uint32(0x9E3779B9)).astype(jnp.float32) / 2.0**32


def uniforms(index: Array, stream: Array) -> Array:
    """In [0, 1), and unrelated from one `stream` to the next."""
    x = index * jnp.uint32(0x9E3779B9) + stream.astype(jnp.uint32) * jnp.uint32(0x85EBCA6B)
    x = (x ^ (x >> 16)) * jnp.uint32(0xC2B2AE35)
    return even_uniforms(x ^ (x >> 13))


def even_sample(rows: RowMask, size: int) -> RowMask:
    """About `size` of `rows`, spread evenly among them; all of them if they are no more."""
    rank = ranks(rows)
    return rows & (even_uniforms(rank) * rank[-1].astype(jnp.float32) <= size)
