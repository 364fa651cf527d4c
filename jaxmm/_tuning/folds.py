"""Folds as row masks."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._core.arrays import pick
from jaxmm._core.partitions import leading


def random_labels(key: Array, rows: Array, leaders: Array, n_folds: int, repeats: int) -> Array:
    """(repeats, n): fold labels, as many groups to each. They depend on a group's rank alone."""
    rows = leading(leaders, rows)
    ranks = jnp.cumsum(rows, dtype=jnp.int32) - 1
    streams = ranks[None] * repeats + jnp.arange(repeats, dtype=jnp.int32)[:, None]
    # One hash a row, not one draw of length n, so that padding cannot change the folds.
    keys = jax.vmap(jax.vmap(lambda stream: jax.random.fold_in(key, stream)))(streams)
    lots = jnp.where(rows[None], jax.random.key_data(keys)[..., 0] >> 1, jnp.uint32(2**31))
    order = jnp.argsort(lots, axis=1)
    deal = jnp.arange(len(rows), dtype=jnp.int32) % n_folds
    return jax.vmap(lambda order: pick(jnp.zeros_like(deal).at[order].set(deal), leaders))(order)


def training_rows(labels: Array, rows: Array, n_folds: int) -> Array:
    """(1 + repeats · n_folds, 1, n): all of `rows`, and then what each fold leaves of them."""
    held_out = labels[:, None, :] == jnp.arange(n_folds, dtype=labels.dtype)[None, :, None]
    folds = rows[None] & ~held_out.reshape(-1, len(rows))
    return jnp.concatenate([rows[None], folds])[:, None, :]
