"""Folds as row masks."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from jaxmm._core.arrays import pick
from jaxmm._core.partitions import leaders_by_value, leading
from jaxmm._core.shapes import FoldRows, Leaders, RowMask
from jaxmm._records.request import Arguments, Settings, key_or_default


def fold_rows(settings: Settings, arguments: Arguments, copies: Leaders) -> FoldRows:
    """What each fold trains on. Random folds keep the user's groups together, or else `copies`."""
    rows, n_folds = arguments.mask, settings.n_folds
    if n_folds == 0:
        return rows[None, None]
    if arguments.labels is not None:
        return training_rows(jnp.atleast_2d(arguments.labels), rows, n_folds)
    leaders = copies if arguments.groups is None else leaders_by_value(arguments.groups, rows)
    labels = random_labels(key_or_default(arguments.key), rows, leaders, n_folds, settings.repeats)
    return training_rows(labels, rows, n_folds)


def random_labels(
    key: Array, rows: RowMask, leaders: Leaders, n_folds: int, repeats: int
) -> Int[Array, "repeats n"]:
    """Fold labels, as many groups to each. They depend on a group's rank alone."""
    rows = leading(leaders, rows)
    ranks = jnp.cumsum(rows, dtype=jnp.int32) - 1
    streams = ranks[None] * repeats + jnp.arange(repeats, dtype=jnp.int32)[:, None]
    # One hash a row, not one draw of length n, so that padding cannot change the folds.
    keys = jax.vmap(jax.vmap(lambda stream: jax.random.fold_in(key, stream)))(streams)
    draws = jnp.where(rows[None], jax.random.key_data(keys)[..., 0] >> 1, jnp.uint32(2**31))
    order = jnp.argsort(draws, axis=1)
    in_turn = jnp.arange(len(rows), dtype=jnp.int32) % n_folds
    return jax.vmap(lambda order: pick(jnp.zeros_like(in_turn).at[order].set(in_turn), leaders))(
        order
    )


def training_rows(labels: Int[Array, "repeats n"], rows: RowMask, n_folds: int) -> FoldRows:
    """All of `rows`, and then what each fold leaves of them."""
    held_out = labels[:, None, :] == jnp.arange(n_folds, dtype=labels.dtype)[None, :, None]
    folds = rows[None] & ~held_out.reshape(-1, len(rows))
    return jnp.concatenate([rows[None], folds])[:, None, :]
