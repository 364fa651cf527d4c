"""Folds as row masks, and the copies of one observation, which must share a fold.

Copies predict each other whatever they hold, so they share a fold. A *crowd*, which is a group far
larger than the others, could also outvote the rest. So it takes no part in the search, and joins
the fit only when that is finished.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Int

from jaxmm._core import scales
from jaxmm._core.arrays import (
    ByRow,
    Cells,
    FoldRows,
    Integer,
    Leaders,
    RowMask,
    dot_transposed,
    either,
    epsilon,
    extremes,
    pick,
    total,
)
from jaxmm._core.rows import even_sample, group_sizes, leaders_by_value, leading, packed, positions
from jaxmm._core.scales import count_each, low_median
from jaxmm._engine.constants import READING
from jaxmm._records.request import Arguments, Settings, key_or_default

_N_RADII = 4  # that are tried, each half of the last


class Copies(NamedTuple):
    leaders: Leaders
    voters: RowMask  # all rows but those of a crowd
    n_distinct: Integer  # rows, with near copies as one


def find_copies(cells: Cells, response: ByRow, alike: Leaders, rows: RowMask) -> Copies:
    """`cells` and `response` are standardised, and rows that are `alike` have one y."""
    near = _neighbours(jnp.where(_are_factors(cells, rows), 0, cells), response, rows)
    near = leaders_by_value(near, rows)
    own, (n, n_groups) = positions(rows), count_each(rows, leading(near, rows))
    near, n_groups = either(n_groups >= READING.most_levels, (near, n_groups), (own, n))
    sizes = group_sizes(near, rows).astype(cells.dtype)
    crowded = sizes > READING.crowd * scales.mean(sizes, leading(near, rows))
    # Scans of one sample may differ widely, but they have one reference value.
    alike = jnp.where(READING.most_levels * group_sizes(alike, rows) <= n, alike, own)
    return Copies(pick(alike, near), rows & ~crowded, n_groups[0])


def _are_factors(cells: Cells, rows: RowMask) -> Bool[Array, "1 p"]:
    """The columns that are mostly at their ends. A design repeats its levels by right."""
    rows = rows[:, None]
    low, high = (x[None] for x in extremes(cells, cells, rows, rows, axis=0))
    at_ends, n = count_each(rows & ((cells == low) | (cells == high)), rows, axis=0)
    return 2 * at_ends >= n


def _neighbours(cells: Cells, response: ByRow, rows: RowMask) -> Leaders:
    """For each row the first pivot that has it as a copy, or else the row itself.

    A pivot's copies lie in the largest small ball about it that has an empty shell around it. All
    rows are pivots, or an even sample of many, which still meets every crowd.
    """
    size = min(len(rows), READING.most_pivots)
    pivots = packed(even_sample(rows, READING.most_pivots), size)
    in_x = total(jnp.square(cells))[:, 0]
    typical = 2 * low_median(in_x + jnp.square(response), rows)
    # All distances are squared. The margin keeps rounding from making far rows look close.
    lengths = in_x * (1 + 4 * epsilon(cells))
    distances = pick(lengths, pivots)[:, None] + lengths[None]
    distances -= 2 * dot_transposed(pick(cells, pivots), cells)
    distances += jnp.square(pick(response, pivots)[:, None] - response[None])
    usable = rows & jnp.any(in_x > 0)  # y alone makes no copies
    distances = jnp.where(pick(usable, pivots)[:, None] & usable[None], distances, jnp.inf)

    def shrink(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        radius = state[0]
        inside = distances < radius
        nearest, last = (x[:, None] for x in extremes(distances, distances, ~inside, inside, 1))
        last = jnp.maximum(last, 0)
        apart = nearest >= READING.copy_gap**2 * last
        return jnp.where(apart, radius, last / READING.copy_gap**2), apart

    radius = jnp.broadcast_to(READING.copy_distance**2 * typical, (size, 1))
    radius, apart = lax.fori_loop(0, _N_RADII, shrink, (radius, jnp.zeros((size, 1), bool)))
    first = jnp.min(jnp.where(apart & (distances < radius), pivots[:, None], len(rows)), axis=0)
    return jnp.where(first < len(rows), first, positions(rows))


def fold_rows(settings: Settings, arguments: Arguments, copies: Leaders) -> FoldRows:
    """What each fold trains on. Random folds keep the user's groups together, or else `copies`."""
    rows, n_folds = arguments.mask, settings.n_folds
    if n_folds == 0:
        return rows[None, None]
    if arguments.folds is not None:
        return training_rows(jnp.atleast_2d(arguments.folds), rows, n_folds)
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
