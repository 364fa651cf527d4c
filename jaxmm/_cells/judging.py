"""Which deviations are bad cells, and which belong to a sample or to a peak."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmm._cells.algebra import shifted
from jaxmm._cells.gaussian import Gaussian, fill, surprises
from jaxmm._cells.spreads import NORMAL_MEDIAN
from jaxmm._core.arrays import divide
from jaxmm._core.quantiles import count, low_median

# So many deviations out, a cell is a code or an overflow, however many there are side by side.
ABSURD = 1e5
# A cell is part of a band if half the cells within this reach deviate by this share as much.
_REACH, _BAND_SHARE = 4, 0.25
# The share of the cutoff that a bad cell passes even with the other bad cells of its row in place.
_CONFIRMED = 0.3
STEPS = 3  # of a fill by factors alone, whose cells hardly depend on each other


class Table(NamedTuple):
    """Rows in their columns' units, about the medians."""

    cells: Array  # (n, p), 0 where not known
    known: Array  # (n, p): finite, not absurd, and in a column that varies
    units: Array  # (p,)


def standardize(centred: Array, units: Array) -> Table:
    cells = divide(centred, units[None])
    known = (units > 0)[None] & (jnp.abs(cells) <= ABSURD)
    return Table(jnp.where(known, cells, 0), known, units)


def prominence(
    deviations: Array, spreads: Array, known: Array, suspects: Array
) -> tuple[Array, Array]:
    """How many deviations each `known` cell is out, or 0 if it is in a band; and that deviation.

    It is the column's spread, times as much as the whole row lies further out than is usual.
    `suspects` make up no band, so a cluster of spikes is undone from its ends.
    """
    sizes = _sizes(deviations, spreads, known)
    voters, votes = jnp.where(suspects, 0, sizes), jnp.zeros(sizes.shape, jnp.int32)
    for places in (*range(-_REACH, 0), *range(1, _REACH + 1)):
        alike = shifted(voters, places) > _BAND_SHARE * sizes
        votes = votes + 2 * alike.astype(jnp.int32) - shifted(known, places).astype(jnp.int32)
    is_only = count(known) == 1
    of_row = jnp.where(is_only, 1, jnp.maximum(low_median(sizes, known) / NORMAL_MEDIAN, 1))
    return jnp.where((votes < 0) | is_only, sizes / of_row, 0), of_row * spreads[None]


def far_from_median(table: Table, cutoff: Array) -> Array:
    """The first suspects, found without any model."""
    cells, known, units = table
    return prominence(cells, jnp.ones_like(units), known, jnp.zeros_like(known))[0] > cutoff


def worst_of_row(surprise: Array, limits: Array, candidates: Array) -> Array:
    """A suspect to leave out on trial: among few columns, one spike makes its row look odd."""
    sizes = _sizes(surprise, limits, candidates)
    return (sizes > 1) & (sizes == jnp.max(sizes, axis=1, keepdims=True))


def agree(model: Gaussian, table: Table, filled: Array, limits: Array) -> Array:
    """The cells that fit their row as it was given. Left out together, they would seem not to."""
    given = fill(model, jnp.where(table.known, table.cells, filled), ~table.known, STEPS)
    return jnp.abs(surprises(model, given)) <= _CONFIRMED * limits[None]


def bumps(table: Table, around: Array) -> Array:
    """How far each cell is from the middle of the two beside it in `around`, as a plot shows it."""
    units = table.units[None]
    before, after = (shifted(around, k) * divide(shifted(units, k), units) for k in (1, -1))
    return jnp.abs(table.cells - (before + after) / 2)


def are_smooth(table: Table, around: Array, roughness: Array, deviations: Array) -> Array:
    """The cells that lie on a curve with their neighbours, in columns whose cells usually do."""
    return jnp.maximum(bumps(table, around), roughness[None]) < _BAND_SHARE * jnp.abs(deviations)


def _sizes(deviations: Array, spreads: Array, among: Array) -> Array:
    return jnp.where(among, jnp.abs(deviations) * divide(1.0, spreads)[None], 0)
