"""Iteratively reweighted ADMM for all folds and all λ at once.

Each reweighting replaces the loss by the weighted squares that lie above it, and the penalty by an
elastic net, and takes a few ADMM steps on their sum.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmm._core.arrays import indicator, total
from jaxmm._core.shapes import ByLane, Flag, Integer, LaneRows, Scalar
from jaxmm._engine.problem.basis import all_factors, leading_factors
from jaxmm._engine.problem.task import Lanes, Task, mean_over_folds
from jaxmm._engine.solve import admm
from jaxmm._engine.solve.constants import SOLVER
from jaxmm._records.request import Controls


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
    last = lax.while_loop(unfinished, reweight, first)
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
