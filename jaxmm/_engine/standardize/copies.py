"""Rows that are one observation several times over: duplicates, replicate scans, a tight cluster.

Copies predict each other whatever they hold, so they share a fold. A *crowd*, which is a group far
larger than the others, could also outvote the rest. So it takes no part in the search, and joins
the fit only when that is finished.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool

from jaxmm._core import hashing, scales
from jaxmm._core.arrays import dot_transposed, either, epsilon, extremes, pick, total
from jaxmm._core.partitions import group_sizes, leaders_by_value, leading, packed, positions
from jaxmm._core.quantiles import counts, low_median
from jaxmm._core.shapes import ByRow, Cells, Integer, Leaders, RowMask
from jaxmm._engine.standardize.constants import READING

_N_RADII = 4  # that are tried, each half of the last


class Copies(NamedTuple):
    leaders: Leaders
    voters: RowMask  # all rows but those of a crowd
    n_distinct: Integer  # rows, with near copies as one


def find_copies(cells: Cells, response: ByRow, alike: Leaders, rows: RowMask) -> Copies:
    """`cells` and `response` are standardised, and rows that are `alike` have one y."""
    near = _neighbours(jnp.where(_are_factors(cells, rows), 0, cells), response, rows)
    near = leaders_by_value(near, rows)
    own, (n, n_groups) = positions(rows), counts(rows, leading(near, rows))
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
    at_ends, n = counts(rows & ((cells == low) | (cells == high)), rows, axis=0)
    return 2 * at_ends >= n


def _neighbours(cells: Cells, response: ByRow, rows: RowMask) -> Leaders:
    """For each row the first pivot that has it as a copy, or else the row itself.

    A pivot's copies lie in the largest small ball about it that has an empty shell around it. All
    rows are pivots, or an even sample of many, which still meets every crowd.
    """
    size = min(len(rows), READING.most_pivots)
    pivots = packed(hashing.even_sample(rows, READING.most_pivots), size)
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
