"""Which deviations are bad cells, and which belong to a sample or to a peak."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmm._cells.gaussian import Gaussian, fill, shifted, surprises
from jaxmm._core import scales
from jaxmm._core.arrays import divide, indicator
from jaxmm._core.scales import count, low_median, median, reaching

NORMAL_MEDIAN = 0.6745  # of |x|
# A column's deviating cells are a real feature if they are so many that, had they fallen at
# random, some column would collect them only with this chance.
_CHANCE, _FEWEST_ALIKE, _LEAST_EXPECTED = 1e-3, 3, 0.05
_NEAR = 3  # rough deviations, within which a cell counts towards the spread
_DOUBT_IN_ROWS = 10  # from this many rows, a spread may be half the true one
_TAIL = 0.1587  # the share of a normal z beyond 1
_ERROR = 2.0  # the standard error of g, times √n
_TAIL_CHANCE = 0.03  # that some column of normal data is taken for skewed
_ABRUPT = 0.75  # one whole side, over the bulk of the other; 2 or more in normal data
_MOST_SKEW = 1.5
_FEWEST_ROWS = 10
_UNPREDICTABLE = 0.3  # a spread, over the column's own
_TAIL_NEAR, _FAR, _USUAL_NEAR = (
    3.0,
    5.0,
    0.003,
)  # in deviations, and the share of normal cells between
# So many deviations out, a cell is a code or an overflow, however many there are side by side.
ABSURD = 1e5
# A cell is part of a band if half the cells within this reach deviate by this share as much.
_REACH, _BAND_SHARE = 4, 0.25
# The share of the cutoff that a bad cell passes even with the other bad cells of its row in place.
_CONFIRMED = 0.3
STEPS = 3  # of a fill by factors alone, whose cells hardly depend on each other


def typical_size(deviations: Array, known: Array) -> Array:
    """(p,): a robust standard deviation about 0, raised for what few rows leave in doubt."""
    rough = median(jnp.abs(deviations), known, 0) / NORMAL_MEDIAN
    # The median alone is so noisy that among many columns some would flag their good cells.
    sizes = jnp.abs(divide(deviations, rough))
    near = known & (sizes < _NEAR)
    rows = jnp.maximum(count(near, 0), 1).astype(deviations.dtype)
    variance = jnp.sum(jnp.where(near, sizes, 0) ** 2, axis=0, keepdims=True) / rows
    return (rough * jnp.sqrt(variance) * (1 + _DOUBT_IN_ROWS / rows))[0]


class Features(NamedTuple):
    """The columns that have had too many far cells for them to be accidents; 0 for the others.

    They are remembered, since a feature shows less once it has been learnt.
    """

    counts: Array  # (p,), of those cells
    sizes: Array  # (p,), their median deviation


def are_features(counts: Array, found: Array, columns: Array) -> Array:
    """Whether a column's `counts` are too many for chance, at the rate `found` in the others."""
    columns = jnp.maximum(columns, 2)
    expected = jnp.maximum((jnp.sum(found) - found) / (columns - 1), _LEAST_EXPECTED)
    k = jnp.maximum(counts, expected)
    # Minus the logarithm of Poisson's probability, by Stirling's formula.
    rarity = k * jnp.log(k / expected) - k + expected + jnp.log(2 * math.pi * k) / 2
    return (counts >= _FEWEST_ALIKE) & (rarity > jnp.log(columns / _CHANCE))


def allowing_features(
    spreads: Array, seen: Features, deviations: Array, X: Array, far: Array
) -> tuple[Array, Features]:
    """`spreads`, widened to take in each column's feature, and all the features so far.

    `far` cells that all hold one value in X are a code such as -9999, and no feature.
    """
    found = count(far, 0)[0].astype(spreads.dtype)
    columns = jnp.sum(spreads > 0).astype(spreads.dtype)
    vary = jnp.min(jnp.where(far, X, jnp.inf), axis=0) < jnp.max(
        jnp.where(far, X, -jnp.inf), axis=0
    )
    is_new = are_features(found, found, columns) & vary
    counts = jnp.maximum(seen.counts, jnp.where(is_new, found, 0))
    sizes = jnp.maximum(seen.sizes, jnp.where(is_new, median(jnp.abs(deviations), far, 0)[0], 0))
    # An earlier count may no longer be too many, now that the other columns' spikes show too.
    widened = jnp.where(are_features(counts, found, columns), jnp.maximum(spreads, sizes), spreads)
    return widened, Features(counts, sizes)


def allowance(cells: Array, deviations: Array, sizes: Array, spreads: Array, known: Array) -> Array:
    """(p,): factors on the `spreads` that put five of them as far out as in a normal tail.

    The `deviations` of a skewed column are taken for (exp(gz) − 1)/g of a normal z, with Tukey's g
    from their quantiles. Symmetric long tails show in many `sizes` of three to five, where spikes
    leave few.
    """
    n = count(known, 0).astype(cells.dtype)
    enough = n[0] >= _FEWEST_ROWS

    def quantiles(x: Array) -> tuple[Array, ...]:
        low, high = (side * reaching(side * x, known, _TAIL * n, 0)[0] for side in (1, -1))
        return low, median(x, known, 0)[0], high

    (low, middle, high), own = quantiles(deviations), quantiles(cells)
    usable = enough & (own[0] < own[1]) & (own[1] < own[2]) & (low < middle) & (middle < high)
    g = jnp.log(jnp.where(usable, divide(high - middle, middle - low), 1))
    error = _ERROR / jnp.sqrt(jnp.maximum(n[0], 1))
    # A column whose own g may be chance gets what all columns show together.
    columns = jnp.maximum(count(usable), 1).astype(g.dtype)
    shared = jnp.abs(scales.mean(g, usable)) - error / jnp.sqrt(columns)
    is_own = jnp.abs(g) > error * jnp.sqrt(2 * jnp.log(columns / _TAIL_CHANCE))
    g = jnp.maximum(jnp.where(is_own, jnp.abs(g), 0), shared)
    ratios, free = _short_over_long(cells, known, own), enough & (spreads > _UNPREDICTABLE)
    is_bounded = free & (ratios < _ABRUPT + scales.mean(indicator(ratios < 1, g), free) / 2)
    reach = _FAR * jnp.clip(jnp.where(is_bounded, jnp.maximum(g, 1), g), 1e-3, _MOST_SKEW)

    bands = (sizes > _TAIL_NEAR) & (sizes <= _FAR), sizes > _FAR, known
    near, far, whole = (jnp.sum(x).astype(g.dtype) for x in bands)
    heavy = jnp.where(near > far, divide(near - jnp.sqrt(near), _USUAL_NEAR * whole), 1)
    return jnp.maximum((jnp.exp(reach) - 1) / reach, jnp.maximum(heavy, 1))


def _short_over_long(cells: Array, known: Array, quantiles: tuple[Array, ...]) -> Array:
    """The whole of one side over the bulk of the other, which is small for amounts near 0.

    Few rows show that more surely than they show g. A dummy has no tail, and gets infinity.
    """
    low, middle, high = quantiles

    def on_side(cells: Array, middle: Array, high: Array) -> Array:
        least = jnp.min(cells, axis=0, where=known, initial=jnp.inf)
        is_level = (count(known & (cells == high[None]), 0)[0] > 2) | ~(high > middle)
        return jnp.where(is_level, jnp.inf, divide(middle - least, high - middle))

    return jnp.minimum(on_side(cells, middle, high), on_side(-cells, -middle, -low))


class Table(NamedTuple):
    """Rows in their columns' units, about the medians."""

    cells: Array  # (n, p), 0 where not known
    known: Array  # (n, p): finite, not absurd, and in a column that varies
    units: Array  # (p,)


def tabulate(centred: Array, units: Array) -> Table:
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


def lie_on_curve(table: Table, around: Array, roughness: Array, deviations: Array) -> Array:
    """The cells that lie on a curve with their neighbours, in columns whose cells usually do."""
    return jnp.maximum(bumps(table, around), roughness[None]) < _BAND_SHARE * jnp.abs(deviations)


def _sizes(deviations: Array, spreads: Array, among: Array) -> Array:
    return jnp.where(among, jnp.abs(deviations) * divide(1.0, spreads)[None], 0)
