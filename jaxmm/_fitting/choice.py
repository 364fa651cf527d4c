"""From a search to one fit: the choice of λ, or the solution at the user's."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmm._core.arrays import pick
from jaxmm._doubts import Doubt
from jaxmm._fitting.doubts import flag
from jaxmm._fitting.finish import Grid, Tuned, after, conclude, probe_exact
from jaxmm._fitting.preparation import Prepared
from jaxmm._fitting.request import Controls
from jaxmm._solvers.descent import descend
from jaxmm._solvers.newton import Objective
from jaxmm._solvers.problem import Lanes, Task
from jaxmm._solvers.ranking import best_lane
from jaxmm._starts.pruned import pruned_starts
from jaxmm._tuning.search import Plan, Sweep, ends_too_soon, nearest_lanes, sweep
from jaxmm._tuning.validation import choose

_MISSED = 1.05  # a grid whose out-of-fold scale is this much above the best has missed something


def settle(
    prepared: Prepared, automatic: Sweep, exact: Array, tied: Array, controls: Controls, plan: Plan
) -> Tuned:
    """Choose λ from the `automatic` sweep, or from one over the user's, and finish there."""
    task, lam, _, init = prepared
    found = automatic if lam is None else _at_given_lams(task, automatic, lam, init, plan)
    index, grid, at_edge = jnp.int32(0), None, jnp.array(False)
    if lam is None or lam.ndim:
        scores = found.validation
        index = choose(scores, found.lams, controls.one_se)
        grid = Grid(found.lams, found.lanes.coefs[0], index, scores.loss, scores.standard_error)
        at_edge = ends_too_soon(scores) if lam is None else _misses_the_best(found, automatic)
    closest = pick(automatic.lanes.coefs[0], lax.argmin(automatic.validation.scale, 0, jnp.int32))
    coefs = jnp.where(exact, closest, pick(found.lanes.coefs[0], index))
    objective = Objective(
        task.problem, task.loss, found.scale, task.full_penalty, pick(found.lams, index)
    )
    if lam is None and not task.loss.fixed_scale:
        coefs, probed = probe_exact(objective, coefs)
        exact |= probed
    stage = conclude(objective, coefs, exact, tied, controls.precision)._replace(grid=grid)
    stage = after(stage, found.n_steps, found.converged, flag(Doubt.LAM_AT_EDGE, at_edge))
    return Tuned(stage, task, found.lanes.take(index[None]))


def _misses_the_best(given: Sweep, automatic: Sweep) -> Array:
    """Whether the automatic grid found a better λ beyond an end of the user's."""
    best = pick(automatic.lams, lax.argmin(automatic.validation.loss, 0, jnp.int32))
    beyond = (best < jnp.min(given.lams)) | (best > jnp.max(given.lams))
    own, other = (jnp.min(found.validation.scale) for found in (given, automatic))
    return beyond & (own > _MISSED * other)


def _at_given_lams(task: Task, found: Sweep, lam: Array, init: Array | None, plan: Plan) -> Sweep:
    lams = lam.reshape(-1)
    if init is None:
        starts, nearest = found.lanes, nearest_lanes(task, found, lams)
    else:
        starts, nearest = Lanes(init, task.problem.residuals(init)), jnp.zeros(len(lams), jnp.int32)
    if lam.ndim:
        given = sweep(task, lams, found.scale, starts.take(nearest), plan.scoring, plan.effort)
    else:  # nothing is left to validate, so fold 0 goes on alone, from each of its solutions
        if not task.loss.fixed_scale:  # a rougher loss needs the other folds' too
            starts = jax.tree.map(lambda x: x.reshape(1, -1, x.shape[-1]), starts)
        rows, penalty, starts = jax.tree.map(lambda x: x[:1], (task.rows, task.penalty, starts))
        alone = task._replace(rows=rows, penalty=penalty)
        if task.penalty.concave and init is None:
            pruned = pruned_starts(task.problem, starts.coefs[0, nearest[0]])
            starts = jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=1), starts, pruned)
        each = jnp.broadcast_to(lam, (1, starts.coefs.shape[1], 1))
        effort = plan.effort._replace(exchange=False)
        lanes, n_steps, _ = descend(alone, each, found.scale, starts, effort)
        best = best_lane(alone, lanes.coefs, lam, found.scale, nearest)
        best = jnp.where((nearest == 0) & task.penalty.selects, 0, best)  # from λ_max on
        given = found._replace(lams=lams, lanes=lanes.take(best), n_steps=n_steps)
    n_steps, converged = found.n_steps + given.n_steps, found.converged & given.converged
    return given._replace(n_steps=n_steps, converged=converged)
