"""Rows in groups. A group is known by its leader, the first of its rows."""

import jax.numpy as jnp
from jax import Array

from jaxmm._core.arrays import pick


def positions(rows: Array) -> Array:
    return jnp.arange(len(rows), dtype=jnp.int32)


def leaders_by_value(values: Array, rows: Array) -> Array:
    """(n,): the first of `rows` that has each row's value. Any other row leads itself."""
    own = positions(rows)
    order = jnp.argsort(values, stable=False)
    ordered = pick(values, order)
    runs = jnp.cumsum(jnp.append(False, ordered[1:] != ordered[:-1]), dtype=jnp.int32)
    run = jnp.zeros_like(own).at[order].set(runs)
    first = jnp.full_like(own, len(own)).at[run].min(jnp.where(rows, own, len(own)))
    return jnp.where(rows, pick(first, run), own)


def leading(leaders: Array, rows: Array) -> Array:
    """One of `rows` for each group."""
    return rows & (leaders == positions(rows))


def group_sizes(leaders: Array, rows: Array) -> Array:
    """(n,): how many of `rows` each row's group has."""
    return pick(jnp.zeros_like(leaders).at[leaders].add(rows.astype(leaders.dtype)), leaders)
