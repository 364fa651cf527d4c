"""The rows' principal components, and how many of them are more than noise."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmm._cells.algebra import orthonormalize
from jaxmm._core.arrays import divide, dot, dot_transposed, total
from jaxmm._core.quantiles import median

RANK = 16  # the most that are looked for
_ROWS_A_FACTOR, _COLUMNS_A_FACTOR = 4, 2
_OVER_NOISE = 1.2  # a factor's variance, over the largest that noise would give
_OWN_FACTOR = 0.9  # the leverage from which a row is no longer learnt from
_FULL_SAY = 3  # a row larger than this many typical ones counts as if it were that large


class Factors(NamedTuple):
    weights: Array  # (n, 1), each row's say
    directions: Array  # (RANK, p), orthonormal; the next step starts from them
    scores: Array  # (RANK, n), of the weighted rows; orthonormal, and 0 beyond the rank
    weakness: Array  # (RANK,), the variance of the noise over that of each factor's loadings
    rank: Array  # ()

    @property
    def leverages(self) -> Array:
        """(n, 1): how much of its own prediction each row makes."""
        return total(self.scores.T**2)

    def first(self, most: Array) -> "Factors":
        kept = jnp.arange(RANK, dtype=most.dtype) < most
        return self._replace(
            scores=jnp.where(kept[:, None], self.scores, 0),
            weakness=jnp.where(kept, self.weakness, 0),
            rank=jnp.minimum(self.rank, most),
        )


def no_factors(cells: Array, known: Array) -> Factors:
    (n, p), dtype = cells.shape, cells.dtype
    # Waves of unrelated frequencies, which unlike random numbers do not depend on the padding.
    frequencies = jnp.sqrt(jnp.arange(RANK, dtype=dtype))[:, None]
    return Factors(
        jnp.any(known, axis=1, keepdims=True).astype(dtype),
        jnp.cos(frequencies * jnp.arange(p, dtype=dtype)[None]),
        jnp.zeros((RANK, n), dtype),
        jnp.zeros(RANK, dtype),
        jnp.zeros((), dtype),
    )


def improve(before: Factors, filled: Array, known: Array, most: Array) -> Factors:
    """A step of subspace iteration, after which at `most` so many factors are kept."""
    # A factor that is one row's own would excuse that row's spikes, and blame its good cells.
    rows = (before.weights > 0) & (before.leverages < _OWN_FACTOR)
    columns = jnp.any(known, axis=0, keepdims=True)
    n, p = (jnp.sum(x).astype(filled.dtype) for x in (rows, columns))
    filled = jnp.where(rows & columns, filled, 0)
    lengths = jnp.sqrt(total(_scaled(filled, before.weights) ** 2))
    limit = _FULL_SAY * median(lengths, rows, 0)
    weights = jnp.where(
        rows, jnp.where((lengths > limit) & (limit > 0), divide(limit, lengths), 1), 0
    )
    scaled = weights * _scaled(filled, weights)

    scores, _ = orthonormalize(dot_transposed(before.directions, scaled))
    projections = dot(scores, scaled)
    directions, strengths = orthonormalize(projections)
    # A direction that the data lacks for now must not be lost for good.
    directions = jnp.where(strengths[:, None] > 0, directions, before.directions)

    # What each factor leaves is summed from the smallest up, since a difference would cancel.
    gained = total(projections**2)[:, 0]
    left = jnp.sum((scaled - dot(scores.T, projections)) ** 2)
    left = left + jnp.cumsum(gained[::-1])[::-1] - gained
    k = jnp.arange(1, RANK + 1, dtype=filled.dtype)
    noise = left / jnp.maximum((n - 1 - k) * (p - k), 1)
    allowed = (k <= most.astype(k.dtype)) & (_ROWS_A_FACTOR * k <= n) & (_COLUMNS_A_FACTOR * k <= p)
    is_real = gained > _OVER_NOISE * noise * (jnp.sqrt(n) + jnp.sqrt(p)) ** 2
    rank = jnp.max(jnp.where(allowed & is_real, k, 0))
    weakness = divide(p * jnp.sum(jnp.where(k == rank, noise, 0)), gained)
    return Factors(weights, directions, scores, weakness, rank).first(rank)


def _scaled(cells: Array, weights: Array) -> Array:
    """The columns with a weighted mean of 0 and variance of 1."""
    shares = divide(weights**2, jnp.sum(weights**2))
    centred = cells - jnp.sum(shares * cells, axis=0, keepdims=True)
    return centred * divide(1.0, jnp.sqrt(jnp.sum(shares * centred**2, axis=0, keepdims=True)))
