"""How far from its prediction a good cell of each column may lie."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmm._core.arrays import divide
from jaxmm._core.quantiles import count, median

NORMAL_MEDIAN = 0.6745  # of |x|
# A column's deviating cells are a real feature if they are so many that, had they fallen at
# random, some column would collect them only with this chance.
_CHANCE, _FEWEST_ALIKE, _LEAST_EXPECTED = 1e-3, 3, 0.05
_NEAR = 3  # rough deviations, within which a cell counts towards the spread
_DOUBT_IN_ROWS = 10  # from this many rows, a spread may be half the true one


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
