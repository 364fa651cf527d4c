"""Sparse starts: stepwise regressions that choose their columns and their rows together.

With more columns than rows, a ridge explains the bad rows as well as the good. A fit with few
columns cannot, least of all when each row is judged by its leave-one-out residual.

Each fold has a few restarts. A step fits a restart's columns by weighted least squares, reweights
the rows, drops weak columns and takes in the most promising others. The last restart is inclusive:
its weights are Huber's, so that no row ever loses its influence.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxmm._core import rho
from jaxmm._core.arrays import (
    ByLane,
    Flag,
    FoldRows,
    LaneRows,
    RowMask,
    Scalar,
    divide,
    dot,
    either,
    epsilon,
    indicator,
    pick,
    total,
    totals,
)
from jaxmm._core.batching import over_batch, while_unfinished
from jaxmm._core.penalties import Geometry
from jaxmm._core.rows import row_ranks, uniforms
from jaxmm._core.scales import MScale, m_scale, mean
from jaxmm._core.support import inverse_root
from jaxmm._engine.constants import SHARED, STARTING
from jaxmm._engine.problem import Problem, mean_over_folds, take_lanes

_NEW_SHARE = 1e-4  # of a column's squared length; less of it outside the fit is rounding error


class Stepwise(NamedTuple):
    sparse: Float[Array, "folds 1 k"]  # each fold's best fit
    inclusive: Float[Array, "folds 1 k"]
    proven: Scalar  # the least scale that a fold's fit keeps on its held-out rows too


class _Model(NamedTuple):
    """A few slots: the intercept's, those of the columns that have stayed, and the newcomers'."""

    columns: Array  # (folds, restarts, slots)
    used: Array


class _Regression(NamedTuple):
    coefs: Array  # (folds, restarts, slots)
    strength: Array  # what each column lowers the weighted sum of squares by
    residuals: Array  # (folds, restarts, n)
    left_out: Array  # the residuals that each row would have, had it not been fitted
    gains: Array  # (folds, restarts, k), what each further column would lower the sum by


class _Record(NamedTuple):
    """The best fit that each restart has seen, and the inclusive restart's last."""

    cost: Array
    scale: Array
    proven: Array
    columns: Array
    coefs: Array


class _State(NamedTuple):
    model: _Model
    weights: Array
    scales: Array  # (2, folds, restarts, 1), on the training rows and on the held-out ones
    mark: Array  # the scale at each restart's last progress
    deadline: Array  # the step at which it begins anew, without more
    birth: Array  # the step at which it last did
    record: _Record
    step: Array
    last_step: Array


def stepwise_starts(
    problem: Problem,
    geometry: Geometry,
    rows: FoldRows,
    subsets: Bool[Array, "subsets n"],
    equation: MScale,
) -> Stepwise:
    """Step from each of `subsets` and from all rows, until the folds stop gaining."""
    X, y = problem.design, problem.y[None, None]
    n, k = X.shape
    n_folds, n_restarts = len(rows), len(subsets) + 1
    n_slots = (
        1
        + min(k - 1, STARTING.most_columns, n // STARTING.rows_per_column + 1)
        + min(STARTING.newcomers, k)
    )
    restart = jnp.arange(n_restarts, dtype=jnp.int32)[None, :, None]
    inclusive = restart == n_restarts - 1
    counts = problem.counted(jnp.stack([rows, rows[:1] & ~rows]))
    n_rows, n_held_out = total(indicator(counts, y))
    room = n_rows[:1] // STARTING.rows_per_column + 1
    # The price of a column, as in the extended BIC.
    price = jnp.log(total(indicator(jnp.any(X != 0, axis=0), y)) + 1)[None, None]
    rank, ordinary = (
        row_ranks(problem.rows)[None, None],
        rows & ordinary_rows(problem)[None, None],
    )

    def step(state: _State) -> _State:
        fitted_with = problem.weighted(state.weights)
        fit = _regress(problem, geometry, state.model, fitted_with)
        scales = m_scale(fit.left_out[None], counts, *equation, state.scales, most_steps=2)
        scales = jnp.maximum(scales, problem.floor)
        # The least of many held-out scales errs low, so each is given two standard errors.
        scale, proven = scales[0], scales[1] * (1 + 2 * lax.rsqrt(jnp.maximum(n_held_out, 1)))
        proven = jnp.where(n_held_out >= SHARED.fewest_held_out, proven, jnp.inf)
        size = total(indicator(state.model.used, y))
        cost = n_rows * jnp.log(scale) + price * size
        seen = _Record(cost, scale, jnp.maximum(scale, proven), state.model.columns, fit.coefs)
        better = inclusive | (seen.cost < state.record.cost)
        better &= jnp.isfinite(seen.cost)
        record = either(better, seen, state.record)

        now, young = state.step + 1, state.step < state.birth + STARTING.steps_on_subset
        progress = young | (scale < STARTING.progress * state.mark)
        anew = ~inclusive & ((~progress & (now >= state.deadline)) | ~jnp.isfinite(scale))
        draws = uniforms(rank, now * n_restarts + restart).astype(scale.dtype)
        drawn = ordinary & (draws < subset_share(equation.breakdown))
        t = jnp.where(rows, jnp.abs(fit.left_out) / scale, jnp.inf)
        weights = jnp.where(young, state.weights, rho.weight(t, STARTING.stepwise_constant))
        weights = jnp.where(inclusive, rho.huber_weight(t), weights)

        squares = jnp.square(jnp.minimum(jnp.abs(fit.residuals), SHARED.rejection * scale))
        weight, squares = totals(fitted_with, fitted_with * squares)
        noise = squares / jnp.maximum(weight - size, 1) + problem.floor**2
        model = _revise(state.model, fit, STARTING.least_t**2 * noise, room)
        return _State(
            model._replace(used=model.used & (~anew | empty.used)),
            jnp.where(anew, indicator(drawn, y), weights),
            jnp.where(anew[None] | ~jnp.isfinite(scales), 1, scales),
            jnp.where(progress, scale, state.mark),
            jnp.where(progress, now + STARTING.patience, state.deadline),
            jnp.where(anew, now, state.birth),
            record,
            now,
            jnp.where(
                _is_unsettled(state.record, record, rows), now + STARTING.patience, state.last_step
            ),
        )

    def filled(value: float, size: int = 1, dtype: jnp.dtype = y.dtype) -> Array:
        return jnp.full((n_folds, n_restarts, size), value, dtype)

    columns, zero = filled(0, n_slots, jnp.dtype("int32")), filled(0, 1, jnp.dtype("int32"))
    empty = _Model(columns, lax.broadcasted_iota(jnp.int32, columns.shape, 2) == 0)
    huber = rho.huber_weight(problem.with_noise(y[0]))
    weights = jnp.where(rows, jnp.concatenate([indicator(subsets, y), huber])[None], 0)
    of_short_rows = restart == len(subsets) - 1
    weights = jnp.where(of_short_rows & _far_where_it_matters(problem, rows), 0, weights)
    blank = _Record(filled(jnp.inf), filled(jnp.inf), filled(jnp.inf), columns, filled(0, n_slots))
    last_step = jnp.where(
        problem.idle, 0, jnp.int32(STARTING.steps_on_subset + 1 + STARTING.patience)
    )
    ones = jnp.stack([filled(1)] * 2)
    start = _State(empty, weights, ones, filled(1), zero, zero, blank, jnp.int32(0), last_step)

    def unfinished(state: _State) -> Flag:
        return state.step < jnp.minimum(state.last_step, STARTING.most_steps)

    end = while_unfinished(unfinished, step, start, columns.size * (n + k))

    best = lax.argmin(end.record.cost, 1, jnp.int32)
    chosen = jnp.concatenate([best, jnp.full_like(best, n_restarts - 1)], axis=1)
    columns, values = (take_lanes(part, chosen) for part in end.record[-2:])
    in_slot = columns[..., None] == jnp.arange(k, dtype=jnp.int32)[None, None, None]
    coefs = jnp.sum(jnp.where(in_slot, values[..., None], 0), axis=2)
    return Stepwise(coefs[:, :1], coefs[:, 1:], jnp.min(end.record.proven))


def _far_where_it_matters(problem: Problem, rows: FoldRows) -> FoldRows:
    """For each fold, the rows with a far cell in one of the columns that follow y most closely.

    A few such rows hide those columns from least squares. Among skewed columns they are not long
    enough to be left out for that, but clipped cells still show which columns to look at.
    """
    # The design scales a column down if it has peaks. Far cells hardly move this measure.
    # It is not kept to `rows`, which depend on y: a `vmap` over y would then copy X for each.
    roots = mean(jnp.sqrt(jnp.abs(problem.design.T)), problem.counted(problem.design.T != 0))
    cells = divide(problem.design, jnp.square(roots).T)
    X, y = jnp.clip(cells, -1, 1), jnp.clip(problem.y, -2, 2)
    weights = indicator(problem.counted(rows), y)
    centred = weights * (y[None, None] - mean(y[None, None], weights))
    likeness = divide(jnp.square(dot(centred, X)), dot(weights, jnp.square(X)))
    columns = lax.top_k(likeness, min(STARTING.newcomers, X.shape[1]))[1]
    far = jnp.abs(pick(cells.T, columns)) > STARTING.far_cell
    return jnp.any(far & (columns > 0)[..., None], axis=-2)


def _regress(problem: Problem, geometry: Geometry, model: _Model, weights: LaneRows) -> _Regression:
    """Weighted least squares on each restart's columns."""
    X, y = problem.design, problem.y[None, None]
    product = jax.tree_util.Partial(jnp.matmul, precision=lax.Precision.HIGHEST)
    Z = jnp.where(model.used[..., None], pick(X.T, model.columns), 0)
    gram = product(Z * weights[..., None, :], Z.mT)
    identity = jnp.broadcast_to(jnp.eye(gram.shape[-1], dtype=y.dtype), gram.shape)
    # Duplicate columns, unused slots and a dummy without its rows all leave it singular.
    jitter = identity * (64 * epsilon(y) * gram + 1e-12)
    matrices = (gram + jitter).reshape(-1, *gram.shape[-2:])
    whitener = over_batch(inverse_root, matrices).reshape(gram.shape)
    # A slot that only the jitter sets apart from those before it would make them all look idle.
    from_jitter = jnp.square(whitener) * jnp.sum(jitter, -2, keepdims=True)
    new = total(jnp.where(model.used[..., None, :], from_jitter, 0))[..., 0] < 0.5
    whitener = jnp.where(new[..., None], whitener, 0)
    Q = product(whitener, Z)  # its rows are orthonormal under the weights
    effects = product(Q, (weights * y)[..., None])

    fitted, leverage = (x[..., 0, :] for x in totals(effects * Q, jnp.square(Q), axis=-2))
    coefs, variances = (x[..., 0, :] for x in totals(effects * whitener, whitener**2, axis=-2))
    residuals = y - fitted
    left_out = residuals / jnp.maximum(1 - weights * leverage, 0.02)
    # Newcomers that resemble each other would all look idle, so each is judged as it enters too.
    slot = jnp.arange(coefs.shape[-1], dtype=jnp.int32)[None, None]
    on_entry = jnp.where(slot >= slot.size - STARTING.newcomers, jnp.square(effects[..., 0]), 0)
    strength = jnp.where(new, jnp.maximum(jnp.square(coefs) / variances, on_entry), 0)
    if geometry.bounded is not None:  # a column of the wrong sign is the first to leave
        strength = jnp.where(coefs < 0, 0, strength)

    lengths = dot(weights, jnp.square(X))
    score = geometry.feasible(dot(weights * residuals, X))
    outside = lengths - jnp.sum(jnp.square(dot(Q * weights[..., None, :], X)), axis=-2)
    gains = jnp.where(outside > _NEW_SHARE * lengths, jnp.square(score) / outside, 0)
    return _Regression(coefs, strength, residuals, left_out, gains)


def _revise(
    model: _Model, fit: _Regression, least_strength: ByLane, room: Float[Array, "1 1 1"]
) -> _Model:
    """Let the weakest columns go, and the most promising others in."""
    n_newcomers = min(STARTING.newcomers, fit.gains.shape[-1])
    n_staying = model.used.shape[-1] - 1 - n_newcomers
    used = model.used[..., 1:]
    strength, order = lax.top_k(jnp.where(used, fit.strength[..., 1:], -1), n_staying)
    place = jnp.arange(n_staying, dtype=room.dtype)[None, None]
    safe = place < total(indicator(used, room)) - STARTING.newcomers
    stays = (safe | (strength > least_strength)) & (place < room)
    staying = jnp.take_along_axis(model.columns[..., 1:], order, -1, mode="promise_in_bounds")
    gains, newcomers = lax.top_k(fit.gains, n_newcomers)
    return _Model(
        jnp.concatenate([model.columns[..., :1], staying, newcomers], axis=-1),
        jnp.concatenate([model.used[..., :1], stays, gains > 1e-3 * least_strength], axis=-1),
    )


def _is_unsettled(before: _Record, after: _Record, rows: FoldRows) -> Flag:
    """Whether the folds' best scales still fall, or one has proved a fit that another lacks."""
    old, new = (jnp.min(record.scale, axis=1) for record in (before, after))
    falling = mean_over_folds(new / old, rows) < (1 + STARTING.progress) / 2
    return falling | (jnp.max(new) > SHARED.disagreement * jnp.min(after.proven))


def subset_share(breakdown: Scalar) -> Scalar:
    """The share of the rows in a subset, which is 60% at the highest breakdown point."""
    return 1 - STARTING.trimmed * breakdown


def ordinary_rows(problem: Problem) -> RowMask:
    """Those whose response would not swamp a least-squares fit."""
    return problem.rows & (jnp.abs(problem.with_noise(problem.y)) < STARTING.far_response)
