"""From the rows' factors to a Gaussian, by one regression a column.

Only good cells enter. A replaced one would vouch for itself, and keep whatever error it had.
"""

import functools
import operator

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmm._cells.algebra import minimize, shifted
from jaxmm._cells.factors import RANK, Factors
from jaxmm._cells.gaussian import Gaussian, innovations, make_gaussian, surprises
from jaxmm._core.arrays import divide, dot, dot_transposed
from jaxmm._core.quantiles import count

LAGS = 3
_TRIED_RANKS = RANK, 6, 2, 0
_STEPS = 5  # few will do, as the scores are orthonormal but for the cells left out
_LEAST_NOISE = 1e-5  # in a column's units; less is rounding error
# Of a column's spread. One that is a factor of its own seems to have no noise, and what the other
# columns say of it would be lost to rounding.
_LEAST_SHARE = 0.02
_LEAST_FREEDOM = 3


def on_factors(cells: Array, good: Array, factors: Factors, spreads: Array) -> Gaussian:
    """The model without taps."""
    return _regress(cells, good, factors, jnp.zeros((0, len(spreads)), cells.dtype), spreads)[0]


def on_neighbours(filled: Array, good: Array, factors: Factors, spreads: Array) -> Gaussian:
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
    responses: Array, good: Array, factors: Factors, taps: Array, spreads: Array
) -> tuple[Gaussian, Array]:
    """A ridge regression of each column on the scores and a constant."""
    length = jnp.linalg.norm(factors.weights)
    design = jnp.concatenate([divide(factors.weights.T, length), factors.scores])
    ridge = jnp.pad(factors.weakness, (1, 0))[None]
    used, targets = good.T, jnp.where(good, factors.weights * responses, 0).T
    slope = -dot_transposed(targets, design)
    coefs = minimize(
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


def _freedom(good: Array, factors: Factors, lags: int) -> Array:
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
