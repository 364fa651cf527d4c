"""Descent on a working set of columns, for sparse fits to very wide data."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmm._core.arrays import divide, dot
from jaxmm._solvers.descent import Descent, Effort, descend
from jaxmm._solvers.problem import Lanes, Task, factorize
from jaxmm._solvers.support import Support

_LEAST_COLUMNS = 1024
_MAX_ROUNDS = 8


class _State(NamedTuple):
    descent: Descent
    priority: Array
    n_rounds: Array
    complete: Array  # the columns outside the working set meet their optimality conditions


def descend_screened(
    task: Task, lams: Array, scale: Array, starts: Lanes, effort: Effort
) -> Descent:
    """`descend`, in rounds on the columns that matter, until the others are optimal at 0.

    All lanes share the working set, so that they still share one factorisation.
    """
    k = starts.coefs.shape[-1]
    size = max(_LEAST_COLUMNS, k // 16)
    if task.penalty.dense or k <= 2 * size:
        return descend(task, lams, scale, starts, effort)

    def one_round(state: _State) -> _State:
        priority, positions = lax.top_k(state.priority, size)
        chosen, lanes = Support(positions, priority >= 0), state.descent.lanes
        problem = task.problem._replace(design=chosen.gather(task.problem.design))
        penalty = jax.tree.map(chosen.gather, task.penalty)
        narrow = task._replace(problem=problem, basis=factorize(problem), penalty=penalty)
        lanes = lanes._replace(coefs=chosen.gather(lanes.coefs))
        lanes, n_steps, converged = descend(narrow, lams, scale, lanes, effort)
        lanes = lanes._replace(coefs=chosen.scatter(lanes.coefs, k))
        priority, excess = _appraise(task, lams, scale, lanes)
        outside = jnp.ones(k, bool).at[positions].set(False)[None, None]
        # Even a rough pass must be complete: the set was chosen with the held-out rows in view.
        complete = jnp.mean(jnp.max(jnp.where(outside, excess, 0), axis=-1)) < effort.tolerance / 2
        descent = Descent(lanes, state.descent.n_steps + n_steps, converged)
        return _State(descent, priority, state.n_rounds + 1, complete)

    priority, _ = _appraise(task, lams, scale, starts)
    trivial = task.problem.trivial
    start = _State(Descent(starts, jnp.int32(0), trivial), priority, jnp.int32(0), trivial)
    end = lax.while_loop(lambda s: ~s.complete & (s.n_rounds < _MAX_ROUNDS), one_round, start)
    # The lanes may need more columns than the working set holds. Then all columns take part.
    rest = effort._replace(max_steps=jnp.where(end.complete, 0, effort.max_steps))
    lanes, n_steps, converged = descend(task, lams, scale, end.descent.lanes, rest)
    converged = jnp.where(end.complete, end.descent.converged, converged)
    return Descent(lanes, end.descent.n_steps + n_steps, converged)


def _appraise(task: Task, lams: Array, scale: Array, lanes: Lanes) -> tuple[Array, Array]:
    """Each column's claim to the working set, and in each lane its gradient's excess over λ."""
    X, m = task.problem.design, jnp.abs(lanes.coefs)
    local = task.loss.expand(lanes.residuals, task.rows, scale)
    surrogate = task.penalty.as_elastic_net(m)
    threshold = lams / local.stiffness * surrogate.l1
    pull = jnp.where(surrogate.allowed, jnp.abs(dot(local.weights * lanes.residuals, X)), 0)
    force = pull + task.basis.n_rows * m
    claim = divide(force, force + threshold) + (m > 0).astype(m.dtype)
    priority = jnp.max(jnp.where(surrogate.allowed, claim, -1), axis=(0, 1)).at[0].set(3)
    return priority, divide(jnp.maximum(pull - threshold, 0), pull)
