"""An active-set Newton method that takes one solution to the limit of the arithmetic."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmm._core.arrays import divide, dot, dot_transposed, epsilon, pick, total, totals
from jaxmm._core.losses import Expansion, Loss
from jaxmm._core.penalties import Penalty
from jaxmm._solvers.problem import Problem
from jaxmm._solvers.support import solve_dual, solve_primal

# Each step tries these multiples of Newton's direction, then the multiple at which a coefficient
# first reaches 0, then the best move of a single coordinate. Staying put is their yardstick.
_STEP_SIZES = (1.0, 4.0, 2.0, 0.5, 0.2, 0.05)
_N_TRIALS = len(_STEP_SIZES) + 3
_N_BOLD = 4
_STALLED_SLACK = 4  # on the rounding error, in the last tenth of the steps


class Objective(NamedTuple):
    """loss(y − Xβ) + λ P(β) on all rows of a problem. The penalty's arrays are (k,)."""

    problem: Problem
    loss: Loss
    scale: Array
    penalty: Penalty
    lam: Array

    def expand(self, r: Array) -> Expansion:
        return self.loss.expand(r, self.problem.rows, self.scale)

    def free(self) -> Array:
        """The coordinates that carry no penalty."""
        return self.lam * self.penalty.value(jnp.ones_like(self.problem.design[0])) == 0


class Precision(NamedTuple):
    tolerance: Array  # in the residuals, in scales
    max_steps: Array


class Solution(NamedTuple):
    coefs: Array
    n_steps: Array
    converged: Array


class _State(NamedTuple):
    trials: Array
    scale: Array
    caution: Array  # 0 for Newton's Hessian, 1 for the positive one of IRLS
    solution: Solution


def finish(objective: Objective, coefs: Array, precision: Precision) -> Solution:
    """Descend from `coefs` until no coordinate violates its optimality condition."""

    def step(state: _State) -> _State:
        best, coefs, r, local = _best_trial(objective._replace(scale=state.scale), state.trials)
        bold = (best < _N_BOLD) | (best == len(_STEP_SIZES))
        caution = jnp.where(bold, state.caution / 4, jnp.minimum(4 * state.caution + 0.2, 1))
        # From here on the objective is divided by the stiffness.
        gradient = -dot(local.weights * r, objective.problem.design)
        # Rounding error is only estimated, and a solution can stall just above the estimate.
        stalled = state.solution.n_steps >= 9 * (precision.max_steps // 10)
        slack = jnp.where(stalled, _STALLED_SLACK, 1).astype(coefs.dtype)
        moved, gain, lengths = _coordinate_moves(
            objective, coefs, local, gradient, slack, precision
        )
        first = jnp.arange(len(coefs)) == jnp.argmax(gain)
        # Collinear columns must enter a sparse fit one at a time, or their signs come out wrong.
        entering = (coefs == 0) & (gain > 0) & (first | objective.penalty.dense)
        around = jnp.where(entering, moved, coefs)
        direction = _direction(objective, coefs, around, r, local, gradient, lengths, caution)
        single = jnp.where(first, moved, coefs)
        trials = jnp.concatenate(
            [_along(objective, coefs, around, direction), single[None], coefs[None]]
        )
        solution = Solution(coefs, state.solution.n_steps + 1, jnp.all(gain == 0))
        return _State(trials, local.scale[0], caution, solution)

    def unfinished(state: _State) -> Array:
        return ~state.solution.converged & (state.solution.n_steps < precision.max_steps)

    coefs = jnp.where(objective.penalty.allowed, coefs, 0)
    trials = jnp.broadcast_to(coefs, (_N_TRIALS, len(coefs)))
    unsolved = Solution(coefs, jnp.int32(0), jnp.array(False))
    start = _State(trials, objective.scale, jnp.full((), 4, coefs.dtype), unsolved)
    return lax.while_loop(unfinished, step, start).solution


def _best_trial(objective: Objective, trials: Array) -> tuple[Array, Array, Array, Expansion]:
    """The lowest of `trials`, other than the last, which is where they set out from."""
    problem, penalty, lam = objective.problem, objective.penalty, objective.lam
    r, m = problem.residuals(trials), jnp.abs(trials)
    local = objective.loss.expand(r, problem.rows[None], objective.scale)
    scores, slopes = local.stiffness * local.weights * r, lam * jax.vmap(penalty.slope)(m)
    moved = dot_transposed(trials - trials[-1:], problem.design)
    size, penalty_rise = totals(jax.vmap(penalty.value)(m), (slopes + slopes[-1:]) * (m - m[-1:]))
    bulk, loss_fall = totals(jnp.abs(scores * problem.y[None]), (scores + scores[-1:]) * moved)
    values = local.value + lam * size
    change, rounding = values - values[-1:], 16 * epsilon(r) * (values + bulk)[-1:]
    # Near the end the values tie to within rounding, but the trapezoid rule on their gradients
    # still tells them apart.
    change = jnp.where(jnp.abs(change) <= rounding, (penalty_rise - loss_fall) / 2, change)[:-1, 0]
    # A Hessian that is not positive definite leaves NaN in its trials.
    sound = jnp.isfinite(change + size[:-1, 0]) & jnp.all(jnp.isfinite(trials[:-1]), axis=1)
    best = jnp.where(jnp.any(sound), jnp.argmin(jnp.where(sound, change, jnp.inf)), len(sound))
    coefs, r, local = jax.tree.map(lambda x: pick(x, best), (trials, r, local))
    return best, coefs, r, local


def _coordinate_moves(
    objective: Objective,
    coefs: Array,
    local: Expansion,
    gradient: Array,
    slack: Array,
    precision: Precision,
) -> tuple[Array, Array, Array]:
    """Each coordinate's proximal step, its gain (0 if optimal), and the squared column lengths."""
    X, y, penalty = objective.problem.design, objective.problem.y, objective.penalty
    eps = epsilon(X)
    lengths = dot(local.weights, X**2) + 1e-12
    target = coefs - gradient / lengths
    step = objective.lam / (local.stiffness * lengths)
    moved = jnp.where(penalty.allowed, jnp.sign(target) * penalty.prox(jnp.abs(target), step), 0)
    rounding = slack * eps * (jnp.abs(y) + dot(jnp.abs(X), jnp.abs(coefs)) + local.scale)
    allowance = dot(local.weights * (rounding + precision.tolerance * local.scale), jnp.abs(X))
    distance = jnp.abs(moved - coefs)
    bend = objective.lam / local.stiffness * jnp.maximum(penalty.curvature(jnp.abs(moved)), 0)
    violated = distance > allowance / (lengths + bend) + 2 * eps * jnp.abs(coefs)
    violated |= (moved == 0) & (coefs != 0) & penalty.selects
    return moved, jnp.where(violated, jnp.sqrt(lengths) * distance + 1e-30, 0), lengths


def _direction(
    objective: Objective,
    coefs: Array,
    around: Array,
    r: Array,
    local: Expansion,
    gradient: Array,
    lengths: Array,
    caution: Array,
) -> Array:
    """Newton's direction on the support of `around`, where the penalty is expanded."""
    X, penalty = objective.problem.design, objective.penalty
    strength = objective.lam / local.stiffness
    bend = strength * penalty.curvature(jnp.abs(around))
    slope = strength * jnp.sign(around) * penalty.slope(jnp.abs(around))
    slope += jnp.maximum(bend, 0) * (coefs - around)
    X, h = objective.loss.hessian_factors(X, r, local, caution)
    active = penalty.allowed & ((around != 0) | objective.free())
    # A little damping tames collinear columns. After poor steps it outweighs all rounding error.
    damping = epsilon(X) * (8 + caution * jnp.minimum(total(active.astype(X.dtype)), len(X)))
    diagonal = jnp.where(bend < 0, (1 - caution) * bend, bend) + damping * lengths
    solve = solve_dual if penalty.dense and X.shape[1] > len(X) + 1 else solve_primal
    return -solve(X, h, diagonal, active, gradient + slope)


def _along(objective: Objective, coefs: Array, around: Array, direction: Array) -> Array:
    """Trial points along `direction`. A coefficient stops where it meets the penalty's kink."""
    kinked = ~objective.free() & objective.penalty.selects
    to_zero = jnp.where(kinked & (coefs * direction < 0), -divide(coefs, direction), jnp.inf)
    nearest = jnp.min(to_zero)
    sizes = jnp.append(jnp.array(_STEP_SIZES, coefs.dtype), jnp.where(nearest < 30, nearest, 16))
    trials = coefs[None] + sizes[:, None] * direction[None]
    crossed = (sizes[:, None] >= to_zero[None]) | (kinked[None] & (trials * around[None] < 0))
    return jnp.where(crossed, 0, trials)
