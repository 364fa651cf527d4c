"""Rows in groups, and samples of rows that need an even spread but no random key."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Int, Shaped, UInt32

from jaxmm._core.arrays import ByRow, Leaders, RowMask, pick


def positions(rows: Shaped[Array, "n"]) -> Int[Array, "n"]:
    return jnp.arange(len(rows), dtype=jnp.int32)


def packed(rows: RowMask, size: int) -> Int[Array, "size"]:
    """The positions of the first `size` of `rows`, and then zeros."""
    places = jnp.where(rows, jnp.cumsum(rows, dtype=jnp.int32) - 1, size)
    return jnp.zeros(size, jnp.int32).at[places].set(positions(rows), mode="drop")


def leaders_by_value(values: Shaped[Array, "n"], rows: RowMask) -> Leaders:
    """The first of `rows` that has each row's value. Any other row leads itself."""
    own = positions(rows)
    order = jnp.argsort(values, stable=False)
    ordered = pick(values, order)
    runs = jnp.cumsum(jnp.append(False, ordered[1:] != ordered[:-1]), dtype=jnp.int32)
    run = jnp.zeros_like(own).at[order].set(runs)
    first = jnp.full_like(own, len(own)).at[run].min(jnp.where(rows, own, len(own)))
    return jnp.where(rows, pick(first, run), own)


def leading(leaders: Leaders, rows: RowMask) -> RowMask:
    """One of `rows` for each group."""
    return rows & (leaders == positions(rows))


def group_sizes(leaders: Leaders, rows: RowMask) -> Int[Array, "n"]:
    """How many of `rows` each row's group has."""
    return pick(jnp.zeros_like(leaders).at[leaders].add(rows.astype(leaders.dtype)), leaders)


def row_ranks(rows: RowMask) -> UInt32[Array, "n"]:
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
    rank = row_ranks(rows)
    return rows & (even_uniforms(rank) * rank[-1].astype(jnp.float32) <= size)
