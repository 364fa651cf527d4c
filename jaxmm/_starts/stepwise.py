"""Sparse starts: stepwise regressions that choose their columns and their rows together.

With more columns than rows, a ridge explains the bad rows as well as the good. A fit with few
columns cannot, least of all when each row is judged by its leave-one-out residual.

Each fold has a few walkers. A step fits a walker's columns by weighted least squares, reweights
the rows, drops weak columns and takes in the most promising others. The last walker is inclusive:
its weights are Huber's, so that no row ever loses its pull.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmm._core import batching, lots, rho
from jaxmm._core.arrays import dot, either, epsilon, indicator, pick, total, totals
from jaxmm._core.geometry import Geometry
from jaxmm._core.scales import MScale
from jaxmm._solvers.problem import Problem, mean_over_folds, take_lanes
from jaxmm._solvers.support import inverse_root
from jaxmm._starts.subsets import ordinary_rows, subset_share

_NEWCOMERS = 3  # columns that enter in a step; at most as many leave
_MOST_COLUMNS, _ROWS_PER_COLUMN = 28, 5
_LEAST_T = 3.0  # a column below it leaves. A walker that keeps more fits the bad rows too.
_NEW_SHARE = 1e-4  # of a column's squared length; less of it outside the fit is rounding error
_STEPS_ON_SUBSET = 5
_BISQUARE, _HUBER = 2.5, 1.5  # the weights' constants, in scales
_LEAST_STEP = 0.6  # times the root of the ratio, which then lands near the root
_PROGRESS = 0.9  # a walk goes on while a scale falls to this share
_PATIENCE = 5  # steps without progress, after which a walker begins anew from random rows
DISAGREEMENT = 2.5  # fits whose scales differ by this factor are not the same fit
_FEWEST_TO_PROVE = 6  # held-out rows
_MOST_STEPS = 300


class Stepwise(NamedTuple):
    sparse: Array  # (folds, 1, k), each fold's best fit
    inclusive: Array  # (folds, 1, k)
    proven: Array  # the least scale that a fold's fit keeps on its held-out rows too


class _Model(NamedTuple):
    """A few slots: the intercept's, those of the columns that have stayed, and the newcomers'."""

    columns: Array  # (folds, walkers, slots)
    used: Array


class _Regression(NamedTuple):
    coefs: Array  # (folds, walkers, slots)
    strength: Array  # what each column lowers the weighted sum of squares by
    residuals: Array  # (folds, walkers, n)
    left_out: Array  # the residuals that each row would have, had it not been fitted
    gains: Array  # (folds, walkers, k), what each further column would lower the sum by


class _Record(NamedTuple):
    """The best fit that each walker has seen, and the inclusive walker's last."""

    cost: Array
    scale: Array
    proven: Array
    columns: Array
    coefs: Array


class _State(NamedTuple):
    model: _Model
    weights: Array
    scales: Array  # (2, folds, walkers, 1), on the training rows and on the held-out ones
    mark: Array  # the scale at each walker's last progress
    deadline: Array  # the step at which it begins anew, without more
    birth: Array  # the step at which it last did
    record: _Record
    step: Array
    last_step: Array


def stepwise_starts(
    problem: Problem, geometry: Geometry, rows: Array, say: Array, subsets: Array, m_scale: MScale
) -> Stepwise:
    """Walk from each of `subsets` (·, n) and from all rows, until the folds stop gaining."""
    X, y = problem.design, problem.y[None, None]
    n, k = X.shape
    n_folds, n_walkers = len(rows), len(subsets) + 1
    n_slots = 1 + min(k - 1, _MOST_COLUMNS, n // _ROWS_PER_COLUMN + 1) + min(_NEWCOMERS, k)
    walker = jnp.arange(n_walkers, dtype=jnp.int32)[None, :, None]
    inclusive = walker == n_walkers - 1
    says = jnp.stack([say, indicator(problem.counted(rows[:1] & ~rows), y)])
    n_rows, votes = totals(indicator(rows, y)[None], says)
    n_rows = n_rows[0]
    room = n_rows[:1] // _ROWS_PER_COLUMN + 1
    # The price of a column, as in the extended BIC.
    price = jnp.log(total(indicator(jnp.any(X != 0, axis=0), y)) + 1)[None, None]
    rank, ordinary = lots.ranks(problem.rows)[None, None], rows & ordinary_rows(problem)[None, None]

    def step(state: _State) -> _State:
        fitted_with = problem.weighted(state.weights)
        fit = _regress(problem, geometry, state.model, fitted_with)
        scales = _rescale(fit.left_out, says, votes, state.scales, problem.floor, m_scale)
        scale, proven = scales[0], jnp.where(votes[1] >= _FEWEST_TO_PROVE, scales[1], jnp.inf)
        size = total(indicator(state.model.used, y))
        cost = n_rows * jnp.log(scale) + price * size
        seen = _Record(cost, scale, jnp.maximum(scale, proven), state.model.columns, fit.coefs)
        better = inclusive | (seen.cost < state.record.cost)
        better &= jnp.isfinite(seen.cost)
        record = either(better, seen, state.record)

        now, young = state.step + 1, state.step < state.birth + _STEPS_ON_SUBSET - 1
        progress = young | (scale < _PROGRESS * state.mark)
        anew = ~inclusive & ((~progress & (now >= state.deadline)) | ~jnp.isfinite(scale))
        drawn = ordinary & (
            lots.mixed_lots(rank, now * n_walkers + walker) < subset_share(m_scale.breakdown)
        )
        t = jnp.where(rows, jnp.abs(fit.left_out) / scale, jnp.inf)
        weights = jnp.where(young, state.weights, rho.weight(t, _BISQUARE))
        weights = jnp.where(inclusive, _HUBER / jnp.maximum(t, _HUBER), weights)

        squares = jnp.square(jnp.minimum(jnp.abs(fit.residuals), 3 * scale))
        weight, squares = totals(fitted_with, fitted_with * squares)
        noise = squares / jnp.maximum(weight - size, 1) + problem.floor**2
        model = _revise(state.model, fit, _LEAST_T**2 * noise, room)
        return _State(
            model._replace(used=model.used & (~anew | empty.used)),
            jnp.where(anew, indicator(drawn, y), weights),
            jnp.where(anew[None] | ~jnp.isfinite(scales), 1, scales),
            jnp.where(progress, scale, state.mark),
            jnp.where(progress, now + _PATIENCE, state.deadline),
            jnp.where(anew, now, state.birth),
            record,
            now,
            jnp.where(_is_unsettled(state.record, record, rows), now + _PATIENCE, state.last_step),
        )

    def filled(value: float, size: int = 1, dtype: jnp.dtype = y.dtype) -> Array:
        return jnp.full((n_folds, n_walkers, size), value, dtype)

    columns, zero = filled(0, n_slots, jnp.dtype("int32")), filled(0, 1, jnp.dtype("int32"))
    empty = _Model(columns, lax.broadcasted_iota(jnp.int32, columns.shape, 2) == 0)
    huber = _HUBER / jnp.maximum(jnp.abs(problem.with_noise(y[0])), _HUBER)
    weights = jnp.where(rows, jnp.concatenate([indicator(subsets, y), huber])[None], 0)
    blank = _Record(filled(jnp.inf), filled(jnp.inf), filled(jnp.inf), columns, filled(0, n_slots))
    last_step = jnp.where(problem.trivial, 0, jnp.int32(_STEPS_ON_SUBSET + _PATIENCE))
    ones = jnp.stack([filled(1)] * 2)
    start = _State(empty, weights, ones, filled(1), zero, zero, blank, jnp.int32(0), last_step)
    end = lax.while_loop(lambda s: s.step < jnp.minimum(s.last_step, _MOST_STEPS), step, start)

    best = lax.argmin(end.record.cost, 1, jnp.int32)
    chosen = jnp.concatenate([best, jnp.full_like(best, n_walkers - 1)], axis=1)
    columns, values = (take_lanes(part, chosen) for part in end.record[-2:])
    in_slot = columns[..., None] == jnp.arange(k, dtype=jnp.int32)[None, None, None]
    coefs = jnp.sum(jnp.where(in_slot, values[..., None], 0), axis=2)
    return Stepwise(coefs[:, :1], coefs[:, 1:], jnp.min(end.record.proven))


def _regress(problem: Problem, geometry: Geometry, model: _Model, weights: Array) -> _Regression:
    """Weighted least squares on each walker's columns."""
    X, y = problem.design, problem.y[None, None]
    product = jax.tree_util.Partial(jnp.matmul, precision=lax.Precision.HIGHEST)
    Z = jnp.where(model.used[..., None], pick(X.T, model.columns), 0)
    gram = product(Z * weights[..., None, :], Z.mT)
    identity = jnp.broadcast_to(jnp.eye(gram.shape[-1], dtype=y.dtype), gram.shape)
    # Duplicate columns, unused slots and a dummy without its rows all leave it singular.
    jitter = identity * (64 * epsilon(y) * gram + 1e-12)
    matrices = (gram + jitter).reshape(-1, *gram.shape[-2:])
    whitener = batching.over_batch(inverse_root, matrices).reshape(gram.shape)
    # A slot that only the jitter sets apart from those before it would make them all look idle.
    owed = jnp.square(whitener) * jnp.sum(jitter, -2, keepdims=True)
    new = total(jnp.where(model.used[..., None, :], owed, 0))[..., 0] < 0.5
    whitener = jnp.where(new[..., None], whitener, 0)
    Q = product(whitener, Z)  # its rows are orthonormal under the weights
    effects = product(Q, (weights * y)[..., None])

    fitted, leverage = (x[..., 0, :] for x in totals(effects * Q, jnp.square(Q), axis=-2))
    coefs, variances = (x[..., 0, :] for x in totals(effects * whitener, whitener**2, axis=-2))
    residuals = y - fitted
    left_out = residuals / jnp.maximum(1 - weights * leverage, 0.02)
    # Newcomers that resemble each other would all look idle, so each is judged as it enters too.
    slot = jnp.arange(coefs.shape[-1], dtype=jnp.int32)[None, None]
    on_entry = jnp.where(slot >= slot.size - _NEWCOMERS, jnp.square(effects[..., 0]), 0)
    strength = jnp.where(new, jnp.maximum(jnp.square(coefs) / variances, on_entry), 0)
    if geometry.bounded is not None:  # a column of the wrong sign is the first to leave
        strength = jnp.where(coefs < 0, 0, strength)

    lengths = dot(weights, jnp.square(X))
    overlaps = dot(jnp.concatenate([residuals[..., None, :], Q], -2) * weights[..., None, :], X)
    of_residuals = lax.broadcasted_iota(jnp.int32, overlaps.shape, 2) == 0
    pull, inside = totals(
        jnp.where(of_residuals, overlaps, 0), jnp.where(of_residuals, 0, overlaps**2), axis=-2
    )
    pull, outside = geometry.feasible(pull[..., 0, :]), lengths - inside[..., 0, :]
    gains = jnp.where(outside > _NEW_SHARE * lengths, jnp.square(pull) / outside, 0)
    return _Regression(coefs, strength, residuals, left_out, gains)


def _rescale(
    r: Array, say: Array, votes: Array, scale: Array, floor: Array, m_scale: MScale
) -> Array:
    """A few steps from `scale` towards the M-scale of `r`."""

    def refine(_: int, scale: Array) -> Array:
        spent = total(jnp.where(say > 0, say * rho.rho(r[None] / scale, m_scale.constant), 0))
        ratio = spent / (m_scale.breakdown * jnp.maximum(votes, 1))
        # Far above the root the ratio falls as 1/s², and a full step would overshoot as far.
        return jnp.maximum(scale * jnp.maximum(ratio, _LEAST_STEP * jnp.sqrt(ratio)), floor)

    return lax.fori_loop(0, 3, refine, scale)


def _revise(model: _Model, fit: _Regression, least_strength: Array, room: Array) -> _Model:
    """Let the weakest columns go, and the most promising others in."""
    n_newcomers = min(_NEWCOMERS, fit.gains.shape[-1])
    n_staying = model.used.shape[-1] - 1 - n_newcomers
    used = model.used[..., 1:]
    strength, order = lax.top_k(jnp.where(used, fit.strength[..., 1:], -1), n_staying)
    place = jnp.arange(n_staying, dtype=room.dtype)[None, None]
    safe = place < total(indicator(used, room)) - _NEWCOMERS
    stays = (safe | (strength > least_strength)) & (place < room)
    staying = jnp.take_along_axis(model.columns[..., 1:], order, -1, mode="promise_in_bounds")
    gains, newcomers = lax.top_k(fit.gains, n_newcomers)
    return _Model(
        jnp.concatenate([model.columns[..., :1], staying, newcomers], axis=-1),
        jnp.concatenate([model.used[..., :1], stays, gains > 1e-3 * least_strength], axis=-1),
    )


def _is_unsettled(before: _Record, after: _Record, rows: Array) -> Array:
    """Whether the folds' best scales still fall, or one has proved a fit that another lacks."""
    old, new = (jnp.min(record.scale, axis=1) for record in (before, after))
    falling = mean_over_folds(new / old, rows) < (1 + _PROGRESS) / 2
    return falling | (jnp.max(new) > DISAGREEMENT * jnp.min(after.proven))
