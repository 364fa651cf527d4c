"""An active-set Newton method that takes one solution to the limit of the arithmetic."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxmm._core.arrays import (
    ByRow,
    Coefs,
    Flag,
    Integer,
    Scalar,
    divide,
    dot,
    dot_transposed,
    epsilon,
    indicator,
    pick,
    totals,
)
from jaxmm._core.losses import Expansion
from jaxmm._engine.constants import POLISHING
from jaxmm._engine.objective import Hessian, Objective, inverse, jitter, with_penalty
from jaxmm._records.request import Controls


class Solution(NamedTuple):
    coefs: Coefs
    n_steps: Integer
    converged: Flag


class _State(NamedTuple):
    trials: Float[Array, "trials k"]
    scale: Scalar
    damping: Scalar  # 0 for Newton's Hessian, 1 for the positive one of IRLS
    solution: Solution


def minimize(objective: Objective, coefs: Coefs, controls: Controls) -> Solution:
    """Descend from `coefs` until no coordinate violates its optimality condition.

    Each step tries a few multiples of Newton's direction, then the multiple at which a coefficient
    first reaches 0, then the best move of a single coordinate. Staying put is their yardstick.
    """
    geometry, factor = objective.penalty.geometry, POLISHING.damping_factor
    is_bold = jnp.array([size >= 0.5 for size in POLISHING.step_sizes] + [True, False, False])

    def step(state: _State) -> _State:
        best, coefs, r, local = _best_trial(objective._replace(scale=state.scale), state.trials)
        bold = pick(is_bold, best)
        damping = jnp.where(
            bold, state.damping / factor, jnp.minimum(factor * state.damping + 0.2, 1)
        )
        # From here on the objective is divided by the curvature.
        gradient = -dot(local.weights * r, objective.problem.design)
        # Rounding error is only estimated, and a solution can stall just above the estimate.
        stalled = state.solution.n_steps >= 9 * (controls.max_newton_steps // 10)
        lenience = jnp.where(stalled, POLISHING.stalled_allowance, 1).astype(coefs.dtype)
        moved, gain, lengths = _coordinate_moves(
            objective, coefs, local, gradient, lenience, controls
        )
        first = geometry.sum(indicator(jnp.arange(len(coefs)) == jnp.argmax(gain), gain)) > 0
        # Collinear columns must enter a sparse fit one at a time, or their signs come out wrong.
        # So must those of a dense fit, once Newton's steps fail.
        entering = (coefs == 0) & (gain > 0) & (first | (objective.penalty.dense & (damping < 1)))
        around = jnp.where(entering, moved, coefs)
        direction = _direction(objective, coefs, around, r, local, gradient, lengths, damping)
        single = jnp.where(first, moved, coefs)
        trials = jnp.concatenate(
            [_along(objective, coefs, around, direction), single[None], coefs[None]]
        )
        solution = Solution(coefs, state.solution.n_steps + 1, jnp.all(gain == 0))
        return _State(trials, local.scale[0], damping, solution)

    def unfinished(state: _State) -> Array:
        return ~state.solution.converged & (state.solution.n_steps < controls.max_newton_steps)

    coefs = jnp.where(objective.penalty.allowed, geometry.feasible(coefs), 0)
    trials = jnp.broadcast_to(coefs, (len(is_bold), len(coefs)))
    unsolved = Solution(coefs, jnp.int32(0), jnp.array(False))
    start = _State(trials, objective.scale, jnp.full((), factor, coefs.dtype), unsolved)
    return lax.while_loop(unfinished, step, start).solution


def _best_trial(
    objective: Objective, trials: Float[Array, "trials k"]
) -> tuple[Integer, Coefs, ByRow, Expansion]:
    """The lowest of `trials`, other than the last, which is where they set out from."""
    problem, penalty, lam = objective.problem, objective.penalty, objective.lam
    r, m = problem.residuals(trials), penalty.geometry.magnitudes(trials)
    local, growth = objective.expand(r), penalty.geometry.growth(trials, trials[-1:])
    scores, slopes = local.curvature * local.weights * r, lam * jax.vmap(penalty.slope)(m)
    moved = dot_transposed(trials - trials[-1:], problem.design)
    marks = (indicator(x, r) for x in (~jnp.isfinite(trials), (trials == 0) & (trials[-1:] != 0)))
    size, penalty_rise, n_unsound, n_dropped = totals(
        jax.vmap(penalty.value)(m), (slopes + slopes[-1:]) * growth, *marks
    )
    bulk, loss_fall = totals(jnp.abs(scores * problem.y[None]), (scores + scores[-1:]) * moved)
    values = local.value + lam * size
    change, rounding = values - values[-1:], 16 * epsilon(r) * (values + bulk)[-1:]
    # Near the end the values tie to within rounding, but the trapezoid rule on their gradients
    # still tells them apart.
    change = jnp.where(jnp.abs(change) <= rounding, (penalty_rise - loss_fall) / 2, change)[:-1, 0]
    # A Hessian that is not positive definite leaves NaN in its trials.
    sound = jnp.isfinite(change + size[:-1, 0]) & (n_unsound[:-1, 0] == 0)
    # A tiny coefficient can block every Newton step, so its removal goes before a single move.
    unblocks = sound[-2] & (change[-2] <= 0) & (n_dropped[-3, 0] > 0)
    sound &= ~unblocks | (jnp.arange(len(sound)) < len(sound) - 1)
    best = jnp.where(jnp.any(sound), jnp.argmin(jnp.where(sound, change, jnp.inf)), len(sound))
    coefs, r, local = jax.tree.map(lambda x: pick(x, best), (trials, r, local))
    return best, coefs, r, local


def _coordinate_moves(
    objective: Objective,
    coefs: Coefs,
    local: Expansion,
    gradient: Coefs,
    lenience: Scalar,
    controls: Controls,
) -> tuple[Coefs, Coefs, Coefs]:
    """Each coordinate's proximal step, its gain (0 if optimal), and the squared column lengths."""
    X, y, penalty = objective.problem.design, objective.problem.y, objective.penalty
    eps, geometry = epsilon(X), penalty.geometry
    lengths = dot(local.weights, X**2) + 1e-12
    steepest = geometry.sum(lengths)  # no direction within a group curves more
    target = jnp.where(penalty.allowed, geometry.feasible(coefs - gradient / steepest), 0)
    step = objective.lam / (local.curvature * steepest)
    moved = geometry.signs(target) * penalty.prox(geometry.magnitudes(target), step)
    # The errors of a row's terms are unrelated, so it is their squares that add up.
    rounding = lenience * eps * (jnp.abs(y) + jnp.sqrt(dot(X**2, coefs**2)) + local.scale)
    allowance = dot(local.weights * (rounding + controls.tolerance * local.scale), jnp.abs(X))
    distance = jnp.abs(moved - coefs)
    bend = objective.lam / local.curvature * jnp.maximum(penalty.curvature(jnp.abs(moved)), 0)
    ulps = 2 if geometry.groups is None else 4  # a group's norm is rounded too
    violated = distance > allowance / (steepest + bend) + ulps * eps * jnp.abs(coefs)
    violated |= (moved == 0) & (coefs != 0) & (penalty.selects | geometry.is_bounded(coefs))
    gain = geometry.mean(jnp.where(violated, jnp.sqrt(steepest) * distance + 1e-30, 0))
    return moved, gain, lengths


def _direction(
    objective: Objective,
    coefs: Coefs,
    around: Coefs,
    r: ByRow,
    local: Expansion,
    gradient: Coefs,
    lengths: Coefs,
    damping: Scalar,
) -> Coefs:
    """Newton's direction on the support of `around`, where the penalty is expanded."""
    penalty, strength = objective.penalty, objective.lam / local.curvature
    m, active = penalty.geometry.magnitudes(around), objective.active(around)
    slope = strength * penalty.geometry.signs(around) * penalty.slope(m)
    slope += strength * jnp.maximum(penalty.curvature(m), 0) * (coefs - around)
    Z, h = objective.loss.hessian_factors(objective.problem.design, r, local, damping)
    loss = Hessian(Z, h, jitter(active, lengths, len(Z), damping))
    hessian = with_penalty(objective, around, strength, loss, damping)
    return -inverse(objective, hessian, active)(gradient + slope)


def _along(
    objective: Objective, coefs: Coefs, around: Coefs, direction: Coefs
) -> Float[Array, "trials k"]:
    """Trial points along `direction`. A coefficient stops at the penalty's kink or its bound."""
    geometry = objective.penalty.geometry
    kinked = (~objective.free() & objective.penalty.selects) | geometry.is_bounded(coefs)
    inwards = -geometry.mean(geometry.signs(coefs) * direction)
    to_zero = jnp.where(
        kinked & (inwards > 0), divide(geometry.magnitudes(coefs), inwards), jnp.inf
    )
    if geometry.groups is not None:  # a member can meet its bound before the group meets 0
        falling = geometry.is_bounded(coefs) & (coefs * direction < 0)
        to_zero = jnp.minimum(to_zero, jnp.where(falling, -divide(coefs, direction), jnp.inf))
    nearest = jnp.min(to_zero)
    sizes = jnp.append(
        jnp.array(POLISHING.step_sizes, coefs.dtype), jnp.where(nearest < 30, nearest, 16)
    )
    trials = coefs[None] + sizes[:, None] * direction[None]
    turned = kinked[None] & (geometry.sum(trials * around[None]) < 0)
    return jnp.where((sizes[:, None] >= to_zero[None]) | turned, 0, geometry.feasible(trials))
