"""The rows' principal components, and the Gaussian that regressions on them give.

Only good cells enter. A replaced one would vouch for itself, and keep whatever error it had.
"""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmm._cells.gaussian import (
    Gaussian,
    conjugate_gradients,
    innovations,
    make_gaussian,
    orthonormalize,
    shifted,
    surprises,
)
from jaxmm._core.arrays import divide, dot, dot_transposed, total
from jaxmm._core.scales import count, median

RANK = 16  # the most that are looked for
_ROWS_A_FACTOR, _COLUMNS_A_FACTOR = 4, 2
_OVER_NOISE = 1.2  # a factor's variance, over the largest that noise would give
_OWN_FACTOR = 0.9  # the leverage from which a row is no longer learnt from
_FULL_SAY = 3  # a row larger than this many typical ones counts as if it were that large
LAGS = 3
_TRIED_RANKS = RANK, 6, 2, 0
_STEPS = 5  # few will do, as the scores are orthonormal but for the cells left out
_LEAST_NOISE = 1e-5  # in a column's units; less is rounding error
# Of a column's spread. One that is a factor of its own seems to have no noise, and what the other
# columns say of it would be lost to rounding.
_LEAST_SHARE = 0.02
_LEAST_FREEDOM = 3


class Components(NamedTuple):
    weights: Array  # (n, 1), each row's say
    directions: Array  # (RANK, p), orthonormal; the next step starts from them
    scores: Array  # (RANK, n), of the weighted rows; orthonormal, and 0 beyond the rank
    weakness: Array  # (RANK,), the variance of the noise over that of each factor's loadings
    rank: Array  # ()

    @property
    def leverages(self) -> Array:
        """(n, 1): how much of its own prediction each row makes."""
        return total(self.scores.T**2)

    def first(self, most: Array) -> "Components":
        kept = jnp.arange(RANK, dtype=most.dtype) < most
        return self._replace(
            scores=jnp.where(kept[:, None], self.scores, 0),
            weakness=jnp.where(kept, self.weakness, 0),
            rank=jnp.minimum(self.rank, most),
        )


def no_factors(cells: Array, known: Array) -> Components:
    (n, p), dtype = cells.shape, cells.dtype
    # Waves of unrelated frequencies, which unlike random numbers do not depend on the padding.
    frequencies = jnp.sqrt(jnp.arange(RANK, dtype=dtype))[:, None]
    return Components(
        jnp.any(known, axis=1, keepdims=True).astype(dtype),
        jnp.cos(frequencies * jnp.arange(p, dtype=dtype)[None]),
        jnp.zeros((RANK, n), dtype),
        jnp.zeros(RANK, dtype),
        jnp.zeros((), dtype),
    )


def improve(before: Components, filled: Array, known: Array, most: Array) -> Components:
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
    return Components(weights, directions, scores, weakness, rank).first(rank)


def _scaled(cells: Array, weights: Array) -> Array:
    """The columns with a weighted mean of 0 and variance of 1."""
    shares = divide(weights**2, jnp.sum(weights**2))
    centred = cells - jnp.sum(shares * cells, axis=0, keepdims=True)
    return centred * divide(1.0, jnp.sqrt(jnp.sum(shares * centred**2, axis=0, keepdims=True)))


def on_factors(cells: Array, good: Array, factors: Components, spreads: Array) -> Gaussian:
    """The model without taps."""
    return _regress(cells, good, factors, jnp.zeros((0, len(spreads)), cells.dtype), spreads)[0]


def on_neighbours(filled: Array, good: Array, factors: Components, spreads: Array) -> Gaussian:
    """The model with taps, and as many of the factors as help them to predict a cell."""
    is_gap = ~good & jnp.any(good, axis=0, keepdims=True)
    left, right = (
        functools.reduce(operator.or_, (shifted(is_gap, side * k) for k in range(1, LAGS + 1)))
        for side in (1, -1)
    )
    judged = good & ~left & ~right & (factors.weights > 0)
    no_taps = jnp.zeros((0, filled.shape[1]), filled.dtype)

    def attempt(most: Array) -> tuple[Gaussian, Array]:
        fewer = factors.first(most)
        residuals = _regress(filled, good, fewer, no_taps, spreads)[1]
        taps = _taps(residuals, good & ~left, _freedom(good & ~left, fewer, LAGS))
        model = _regress(innovations(taps, filled), good & ~left, fewer, taps, spreads)[0]
        squares = jnp.sum(jnp.where(judged, factors.weights * surprises(model, filled), 0) ** 2, 0)
        # Generalised cross-validation: the rows that it is judged on are those that it learnt from.
        freedom = jnp.maximum(_freedom(good & ~left, fewer, LAGS), 1)
        return model, jnp.sum(jnp.log((squares + _LEAST_NOISE**2) / freedom**2))

    models, errors = lax.map(attempt, jnp.asarray(_TRIED_RANKS, filled.dtype))
    return jax.tree.map(lambda x: x[jnp.argmin(errors)], models)


def _regress(
    responses: Array, good: Array, factors: Components, taps: Array, spreads: Array
) -> tuple[Gaussian, Array]:
    """A ridge regression of each column on the scores and a constant."""
    length = jnp.linalg.norm(factors.weights)
    design = jnp.concatenate([divide(factors.weights.T, length), factors.scores])
    ridge = jnp.pad(factors.weakness, (1, 0))[None]
    used, targets = good.T, jnp.where(good, factors.weights * responses, 0).T
    slope = -dot_transposed(targets, design)
    coefs = conjugate_gradients(
        lambda x: dot_transposed(jnp.where(used, dot(x, design), 0), design) + ridge * x,
        jnp.zeros_like(slope), slope, 1 / (1 + ridge), _STEPS,
    )  # fmt: skip
    residuals = jnp.where(used, targets - dot(coefs, design), 0).T
    freedom = _freedom(good, factors, len(taps))
    noise = jnp.sqrt(jnp.sum(residuals**2, axis=0) / jnp.maximum(freedom, 1))
    # With too few good cells to tell, all of a column counts as noise.
    noise = jnp.where(freedom < _LEAST_FREEDOM, jnp.maximum(noise, 1), noise)
    noise = jnp.maximum(noise, jnp.maximum(_LEAST_SHARE * spreads, _LEAST_NOISE))
    gains = jnp.where(jnp.any(responses != 0, axis=0), 1 / noise, 0)
    coefs = divide(coefs.T, length)
    return make_gaussian(taps, coefs[0], gains, coefs[1:]), residuals


def _freedom(good: Array, factors: Components, lags: int) -> Array:
    return (
        count(good & (factors.weights > 0), 0)[0].astype(factors.rank.dtype)
        - factors.rank
        - lags
        - 1
    )


def _taps(residuals: Array, good: Array, freedom: Array) -> Array:
    """Each column's residuals regressed on those before it, the nearest first."""
    rest = jnp.where(good, residuals, 0)
    taps = jnp.zeros((LAGS, good.shape[1]), rest.dtype)
    done: list[tuple[Array, Array]] = []  # orthogonal predictors, and each as a mix of the lags

    def product(a: Array, b: Array) -> Array:
        return jnp.sum(a * b, axis=0, keepdims=True)

    def slope(x: Array, on: Array) -> Array:
        return product(x, on) / (product(on, on) + _LEAST_NOISE**2)

    for lag in range(1, LAGS + 1):
        x = jnp.where(good, shifted(residuals, lag), 0)
        mix = jnp.broadcast_to(jnp.eye(LAGS, dtype=rest.dtype)[lag - 1, :, None], taps.shape)
        for earlier, its_mix in done:
            overlap = slope(x, earlier)
            x, mix = x - overlap * earlier, mix - overlap * its_mix
        done.append((x, mix))
        # Each is shrunk by its F statistic, so that a neighbour which tells nothing is left out.
        fitted = slope(rest, x)
        explained, left = fitted * x, rest - fitted * x
        chance = product(left, left) / jnp.maximum(freedom, 1)[None]
        trust = jnp.maximum(1 - divide(2 * chance, product(explained, explained)), 0)
        fitted = jnp.where(freedom[None] < _LEAST_FREEDOM, 0, trust * fitted)
        rest, taps = rest - fitted * x, taps + fitted * mix
    return taps
