"""Iteratively reweighted ADMM for all folds and all λ at once.

Each reweighting replaces the loss by the weighted squares that lie above it, and the penalty by an
elastic net, and takes a few ADMM steps on their sum.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxmm._core.arrays import (
    ByLane,
    Flag,
    Integer,
    LaneCoefs,
    LaneRows,
    Scalar,
    divide,
    dot,
    indicator,
    total,
)
from jaxmm._core.batching import while_unfinished
from jaxmm._core.penalties import may_exceed_rows
from jaxmm._core.support import Support
from jaxmm._engine import admm
from jaxmm._engine.admm import Iterate
from jaxmm._engine.basis import all_factors, factorize, leading_factors
from jaxmm._engine.constants import SOLVER
from jaxmm._engine.problem import Lanes, Task, mean_over_folds
from jaxmm._records.request import Controls

_FREE = 3  # the priority of a column without a penalty; any other's is at most 2
_MOST_ROUNDS = 8


class Descent(NamedTuple):
    lanes: Lanes
    n_steps: Integer
    converged: Flag


class _State(NamedTuple):
    iterate: admm.Iterate
    penalty_factor: ByLane  # what residual balancing has learnt, as a factor on ρ_z
    weights: LaneRows
    scale: ByLane
    turn: Integer
    converged: Flag


def descend(
    task: Task,
    lams: ByLane,
    scale: Scalar | ByLane,
    start: Lanes | admm.Iterate,
    controls: Controls,
) -> Descent:
    """Minimise loss + λ P in each lane, until the lanes move less than `controls.path_tolerance`.

    A loss that finds its own scale takes `scale` as a guess.
    """
    problem, advance = task.problem, _stepper(task)
    n, steps = total(indicator(task.rows, problem.y)), SOLVER.steps_per_reweighting

    def reweight(state: _State) -> _State:
        lanes, turn = state.iterate.lanes, state.turn + 1
        local = task.expand(problem.residuals_of(lanes), state.scale)
        blend = jnp.minimum(1, SOLVER.reweightings_undamped / turn.astype(n.dtype))
        weights = state.weights + blend**2 * (local.weights - state.weights)
        # An S-estimator's scale collapses at small λ, and its tolerance must not follow.
        unit = jnp.maximum(local.scale, scale / 3)
        surrogate = task.penalty.as_elastic_net(jnp.abs(lanes.coefs))
        subproblem = admm.Subproblem(problem.y, weights, surrogate, lams / local.curvature)
        rho = admm.coef_penalty(subproblem, lanes.coefs, unit, problem.n_rows, task.basis.typical)
        iterate, moves = advance(subproblem, state.iterate, state.penalty_factor * rho)
        factor = state.penalty_factor * jnp.exp(SOLVER.adaptation * blend * moves.imbalance)
        factor = jnp.clip(factor, 1 / SOLVER.most_adaptation, SOLVER.most_adaptation)

        # A mean, so that a few slow lanes do not hold up the rest.
        movement = moves.squares / (
            n * jnp.square(controls.path_tolerance * unit + problem.floor / 8)
        )
        # One that has given up on its rows creeps towards the null fit, to no purpose.
        movement = jnp.where(
            local.kept < SOLVER.given_up * jnp.max(local.kept, 1, keepdims=True), 0, movement
        )
        unrest = mean_over_folds(jnp.minimum(movement, SOLVER.most_movement**2), task.rows)
        converged = (turn >= SOLVER.least_reweightings) & (unrest < 1)
        return _State(iterate, factor, weights, local.scale, turn, converged)

    def unfinished(state: _State) -> Array:
        return ~state.converged & (state.turn * steps < controls.max_steps)

    iterate = admm.init(start) if isinstance(start, Lanes) else start
    scales, unweighted = jnp.broadcast_to(scale, lams.shape), jnp.zeros_like(iterate.row_duals)
    first = _State(iterate, jnp.ones_like(lams), unweighted, scales, jnp.int32(0), problem.idle)
    size = steps * (iterate.coef_duals.size + iterate.row_duals.size)
    last = while_unfinished(unfinished, reweight, first, size)
    return Descent(last.iterate.lanes, last.turn * steps, last.converged)


def _stepper(task: Task) -> Callable[..., tuple[admm.Iterate, admm.Moves]]:
    """ADMM on the whole design, or on its leading directions if the others are slight."""
    basis, size = task.basis, SOLVER.leading_directions
    advance = functools.partial(admm.advance, n_steps=SOLVER.steps_per_reweighting)
    whole = functools.partial(advance, all_factors(basis))
    if len(basis.spectrum) <= 2 * size:
        return whole
    n_columns = jnp.sum(indicator(jnp.any(task.problem.design != 0, axis=0), basis.rank))
    large = jnp.minimum(task.problem.n_rows, n_columns) > 2 * size  # whatever the padding
    decays = basis.spectrum[-size // 4] > SOLVER.least_decay * basis.spectrum[-size]
    leading = functools.partial(advance, leading_factors(basis, size))
    return functools.partial(lax.cond, large & decays, leading, whole)


class _Appraisal(NamedTuple):
    priority: Float[Array, "folds 1 k"]  # each column's claim to the working set
    excess: LaneCoefs  # the share of its score that the penalty cannot answer
    coef_duals: LaneCoefs  # the part that it can
    row_duals: LaneRows


class _Round(NamedTuple):
    descent: Descent
    appraisal: _Appraisal
    n_rounds: Integer
    complete: Flag  # the columns outside the working set are as near optimal as those in it


def descend_screened(
    task: Task, lams: ByLane, scale: Scalar, starts: Lanes, controls: Controls
) -> Descent:
    """`descend`, in rounds on the columns that matter, until the others are optimal at 0.

    All lanes share the working set, so that they still share one factorisation. A fold may use
    only the columns that it claimed itself, since the other folds have seen its held-out rows.
    """
    n, k = task.problem.design.shape
    size = max(SOLVER.working_columns, SOLVER.working_columns_per_row * n, k // 16)
    if may_exceed_rows(task.penalty) or k <= max(2048, 2 * size):  # the rounds would save nothing
        return descend(task, lams, scale, starts, controls)

    def steps_left(state: _Round) -> Array:
        return jnp.where(state.complete, 0, controls.max_steps - state.descent.n_steps)

    def one_round(state: _Round) -> _Round:
        (chosen, inside), lanes = _working_set(state.appraisal.priority, size), state.descent.lanes
        problem = task.problem._replace(design=chosen.gather(task.problem.design))
        penalty = jax.tree.map(chosen.gather, dataclasses.replace(task.penalty, allowed=inside))
        basis = factorize(problem.design, problem.counts)
        narrow = task._replace(problem=problem, basis=basis, penalty=penalty)
        limit = jnp.minimum(steps_left(state), SOLVER.first_round << state.n_rounds)
        start = Iterate(
            lanes._replace(coefs=chosen.gather(lanes.coefs)),
            chosen.gather(state.appraisal.coef_duals),
            state.appraisal.row_duals,
        )
        found = descend(narrow, lams, scale, start, controls._replace(max_steps=limit))
        lanes = found.lanes._replace(coefs=chosen.scatter(found.lanes.coefs, k))

        appraisal = _appraise(task, lams, scale, lanes)
        penalised = inside & (appraisal.priority < _FREE)
        beyond, within = (jnp.where(x, appraisal.excess, 0).max(-1) for x in (~inside, penalised))
        shortfall = mean_over_folds(jnp.maximum(beyond - within, 0), task.rows)
        complete = found.converged & (shortfall < SOLVER.excess_allowed * controls.path_tolerance)
        descent = Descent(lanes, state.descent.n_steps + found.n_steps, found.converged)
        return _Round(descent, appraisal, state.n_rounds + 1, complete)

    idle, appraisal = task.problem.idle, _appraise(task, lams, scale, starts)
    first = _Round(Descent(starts, jnp.int32(0), idle), appraisal, jnp.int32(0), idle)
    last = lax.while_loop(
        lambda s: (steps_left(s) > 0) & (s.n_rounds < _MOST_ROUNDS), one_round, first
    )
    # The lanes may need more columns than the working set holds. Then all columns take part.
    rest = controls._replace(max_steps=steps_left(last))
    lanes, n_steps, converged = descend(task, lams, scale, last.descent.lanes, rest)
    return Descent(lanes, last.descent.n_steps + n_steps, converged | last.complete)


def _working_set(
    priority: Float[Array, "folds 1 k"], size: int
) -> tuple[Support, Bool[Array, "folds 1 k"]]:
    """The columns, taken from each fold's list in turn, and each fold's own."""
    claims, lists = lax.top_k(priority, size)
    places = jnp.where(claims >= 0, lax.broadcasted_iota(jnp.int32, lists.shape, 2), size)
    unlisted = jnp.full(priority.shape, size, jnp.int32)
    places = jnp.put_along_axis(unlisted, lists, places, axis=2, inplace=False)
    urgency, positions = lax.top_k(-jnp.min(places, axis=(0, 1)).astype(priority.dtype), size)
    return Support(positions, urgency > -size), places < -urgency[-1].astype(jnp.int32)


def _appraise(task: Task, lams: ByLane, scale: Scalar, lanes: Lanes) -> _Appraisal:
    m, r = jnp.abs(lanes.coefs), task.problem.residuals_of(lanes)
    local, surrogate = task.expand(r, scale), task.penalty.as_elastic_net(m)
    threshold, row_duals = lams / local.curvature * surrogate.l1, local.weights * r
    scores = jnp.where(surrogate.allowed, dot(row_duals, task.problem.design), 0)
    excess = surrogate.geometry.shrink(scores, threshold)
    need = jnp.abs(surrogate.geometry.feasible(scores)) + task.problem.n_rows * m
    claim = jnp.where(threshold > 0, divide(need, need + threshold) + indicator(m > 0, m), _FREE)
    priority = jnp.max(jnp.where(surrogate.allowed, claim, -1), axis=1, keepdims=True)
    return _Appraisal(priority, divide(excess, scores), scores - excess, row_duals)
