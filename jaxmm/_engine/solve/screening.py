"""Descent on a working set of columns, for sparse fits to very wide data."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxmm._core.arrays import divide, dot, indicator
from jaxmm._core.penalties import may_exceed_rows
from jaxmm._core.shapes import ByLane, Flag, Integer, LaneCoefs, LaneRows, Scalar
from jaxmm._core.support import Support
from jaxmm._engine.problem.basis import factorize
from jaxmm._engine.problem.task import Lanes, Task, mean_over_folds
from jaxmm._engine.solve.admm import Iterate
from jaxmm._engine.solve.constants import SOLVER
from jaxmm._engine.solve.descent import Descent, descend
from jaxmm._records.request import Controls

_FREE = 3  # the priority of a column without a penalty; any other's is at most 2
_MOST_ROUNDS = 8


class _Appraisal(NamedTuple):
    priority: Float[Array, "folds 1 k"]  # each column's claim to the working set
    excess: LaneCoefs  # the share of its score that the penalty cannot answer
    coef_duals: LaneCoefs  # the part that it can
    row_duals: LaneRows


class _State(NamedTuple):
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

    def steps_left(state: _State) -> Array:
        return jnp.where(state.complete, 0, controls.max_steps - state.descent.n_steps)

    def one_round(state: _State) -> _State:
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
        return _State(descent, appraisal, state.n_rounds + 1, complete)

    idle, appraisal = task.problem.idle, _appraise(task, lams, scale, starts)
    first = _State(Descent(starts, jnp.int32(0), idle), appraisal, jnp.int32(0), idle)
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
