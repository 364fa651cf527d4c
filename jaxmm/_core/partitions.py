"""Rows in groups. A group is known by its leader, the first of its rows."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Int, Shaped

from jaxmm._core.arrays import pick
from jaxmm._core.shapes import Leaders, RowMask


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
