"""Rows that are one observation several times over: duplicates, replicate scans, a tight cluster.

Copies predict each other whatever they hold, so they share a fold. A *crowd*, which is a group far
larger than the others, could also outvote the rest. So it takes no part in the search, and joins
the fit only when that is finished.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmm._core import lots, scales
from jaxmm._core.arrays import dot_transposed, epsilon, pick, total
from jaxmm._core.partitions import group_sizes, leaders_by_value, leading, positions
from jaxmm._core.quantiles import count, low_median

_NEAR = 1 / 3  # of the distance between two typical rows
_GAP = 2  # any other row is this many times as far as the farthest copy
_N_RADII = 4
_MOST_PIVOTS = 256
_FEWEST_GROUPS = 10  # fewer are classes or levels, which the folds must all see
_CROWD = 3.5  # times the mean size of a group


class Copies(NamedTuple):
    leaders: Array  # (n,), the first row of each row's group
    voters: Array  # (n,), all rows but those of a crowd
    n_distinct: Array  # rows, with near copies as one


def find_copies(cells: Array, response: Array, y: Array, rows: Array) -> Copies:
    """`cells` and `response` are standardised, and `y` is as given."""
    own, n = positions(rows), count(rows)
    near = _neighbours(jnp.where(_are_factors(cells, rows), 0, cells), response, rows)
    near = leaders_by_value(near, rows)
    near = jnp.where(count(leading(near, rows)) >= _FEWEST_GROUPS, near, own)
    n_groups = count(leading(near, rows))
    sizes = group_sizes(near, rows).astype(y.dtype)
    crowded = sizes > _CROWD * scales.mean(sizes, leading(near, rows))
    # Scans of one sample may differ widely, but they have one reference value.
    alike = leaders_by_value(y, rows)
    alike = jnp.where(_FEWEST_GROUPS * group_sizes(alike, rows) <= n, alike, own)
    return Copies(pick(alike, near), rows & ~crowded, n_groups[0])


def _are_factors(cells: Array, rows: Array) -> Array:
    """(1, p): the columns that are mostly at their ends. A design repeats its levels by right."""
    rows = rows[:, None]
    low, high = (
        extreme(cells, axis=0, keepdims=True, where=rows, initial=far)
        for extreme, far in ((jnp.min, jnp.inf), (jnp.max, -jnp.inf))
    )
    return 2 * count(rows & ((cells == low) | (cells == high)), axis=0) >= count(rows, axis=0)


def _neighbours(cells: Array, response: Array, rows: Array) -> Array:
    """(n,): for each row the first pivot that has it as a copy, or else the row itself.

    A pivot's copies lie in the largest small ball about it that has an empty shell around it. All
    rows are pivots, or an even sample of many, which still meets every crowd.
    """
    size, rank = min(len(rows), _MOST_PIVOTS), lots.ranks(rows)
    drawn = lots.even_lots(rank) * rank[-1].astype(jnp.float32) <= _MOST_PIVOTS
    pivots = jnp.nonzero(rows & drawn, size=size, fill_value=0)[0].astype(jnp.int32)
    in_x = total(jnp.square(cells))[:, 0]
    typical = 2 * low_median(in_x + jnp.square(response), rows)
    # All distances are squared. The margin keeps rounding from making far rows look close.
    lengths = in_x * (1 + 4 * epsilon(cells))
    distances = pick(lengths, pivots)[:, None] + lengths[None]
    distances -= 2 * dot_transposed(pick(cells, pivots), cells)
    distances += jnp.square(pick(response, pivots)[:, None] - response[None])
    usable = rows & jnp.any(in_x > 0)  # y alone makes no copies
    distances = jnp.where(pick(usable, pivots)[:, None] & usable[None], distances, jnp.inf)

    def shrink(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        radius = state[0]
        inside = distances < radius
        last = jnp.max(distances, axis=1, keepdims=True, where=inside, initial=0)
        nearest = jnp.min(distances, axis=1, keepdims=True, where=~inside, initial=jnp.inf)
        apart = nearest >= _GAP**2 * last
        return jnp.where(apart, radius, last / _GAP**2), apart

    radius = jnp.broadcast_to(_NEAR**2 * typical, (size, 1))
    radius, apart = lax.fori_loop(0, _N_RADII, shrink, (radius, jnp.zeros((size, 1), bool)))
    first = jnp.min(jnp.where(apart & (distances < radius), pivots[:, None], len(rows)), axis=0)
    return jnp.where(first < len(rows), first, positions(rows))
