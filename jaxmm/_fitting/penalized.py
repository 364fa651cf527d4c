"""The way of every penalised estimator: start, search, choose λ, finish."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._core import rho, scales
from jaxmm._core.losses import MLoss
from jaxmm._fitting.objectives import make_penalty
from jaxmm._fitting.preparation import Prepared, prepare
from jaxmm._fitting.request import Arguments, Model, Settings
from jaxmm._fitting.ridge import fit_s_ridge
from jaxmm._fitting.stage import Grid, Tuned, after, conclude, probe_exact
from jaxmm._fitting.standardize import Standardized
from jaxmm._solvers.descent import best_lane, descend
from jaxmm._solvers.newton import Objective
from jaxmm._solvers.problem import Lanes, Task, for_all_folds
from jaxmm._solvers.starts import pruned_starts, ridge_starts
from jaxmm._tuning import grids
from jaxmm._tuning.search import Plan, Sweep, full_effort, nearest_lanes, search, sweep
from jaxmm._tuning.validation import choose, validate


def fit_penalized(settings: Settings, arguments: Arguments, data: Standardized) -> Tuned:
    model, options = settings.model, settings.options
    prepared = prepare(settings, arguments, data)
    task, lam, known_scale, init = prepared
    tied = data.tied & (known_scale is None)
    if model.is_s_ridge:
        return fit_s_ridge(prepared, tied, settings)
    if settings.n_folds == 0:
        return _from_given_start(prepared, tied, settings)

    if options.scale_from == "s_ridge" and model.loss == "mm" and known_scale is None:
        ridge = _initial_s_ridge(settings, arguments, data)
        known_scale = scale = jnp.maximum(ridge.stage.scale, data.problem.floor)
        starts = init or ridge.chosen
    else:
        starts, scale = _starts_and_scale(task, init, settings)
    starts = spread_starts(task, starts, options.n_lams)
    # At a small scale the starts fit too few rows to recover. So the search comes down to a given
    # scale as it does to its own, unless the starts are given too.
    if known_scale is None or (arguments.scale is not None and init is None):
        plan = Plan(settings.repeats, options, scout=True, rescale=True, last_scale=known_scale)
    else:
        plan = Plan(settings.repeats, options, scout=options.grid == "geometric", rescale=False)
        scale = known_scale
    if task.penalty.concave:
        # A concave penalty never lets a zero coefficient back in, so the Lasso path goes first.
        lasso = make_penalty(dataclasses.replace(model, q=1.0), arguments, data).penalty
        convex = task._replace(penalty=for_all_folds(lasso))
        found = _concave_after(task, search(convex, starts, scale, None, plan), plan)
    else:
        found = search(task, starts, scale, None, plan)
    # At a given scale an MM loss is well defined, and so is any other loss at a given λ.
    may_vanish = arguments.scale is None if model.loss == "mm" else lam is None
    exact = (jnp.min(found.validation.scale) <= data.problem.floor) & may_vanish
    return settle(prepared, found, exact, tied, settings.rule, plan)


def settle(
    prepared: Prepared, automatic: Sweep, exact: Array, tied: Array, rule: str, plan: Plan
) -> Tuned:
    """Choose λ from the `automatic` sweep, or from one over the user's, and finish there."""
    task, lam, _, init = prepared
    found = automatic if lam is None else _at_given_lams(task, automatic, lam, init, plan)
    index, grid = jnp.int32(0), None
    if lam is None or lam.ndim:
        scores = found.validation
        index = choose(scores, found.lams, rule)
        grid = Grid(found.lams, found.lanes.coefs[0], index, scores.loss, scores.standard_error)
    closest = automatic.lanes.coefs[0, jnp.argmin(automatic.validation.scale)]
    coefs = jnp.where(exact, closest, found.lanes.coefs[0, index])
    objective = Objective(
        task.problem, task.loss, found.scale, task.full_penalty, found.lams[index]
    )
    if lam is None and not isinstance(task.loss, MLoss):
        coefs, probed = probe_exact(objective, coefs)
        exact |= probed
    stage = conclude(objective, coefs, exact, tied, plan.options)._replace(grid=grid)
    return Tuned(after(stage, found.n_steps, found.converged), task, found.lanes.take(index[None]))


def spread_starts(task: Task, starts: Lanes, n_lams: int) -> Lanes:
    """Deal `starts` out over the lanes in turn, after the null fit in lane 0."""
    lane = jnp.arange(n_lams, dtype=jnp.int32)
    coefs, r = starts.take(lane % starts.coefs.shape[1])
    null = (lane == 0)[None, :, None]
    return Lanes(jnp.where(null, 0, coefs), jnp.where(null, task.problem.y[None, None], r))


def _at_given_lams(task: Task, found: Sweep, lam: Array, init: Lanes | None, plan: Plan) -> Sweep:
    lams, effort = lam.reshape(-1), full_effort(plan.options)
    nearest = jnp.zeros(len(lams), jnp.int32) if init else nearest_lanes(task, found, lams)
    starts = init or found.lanes
    if lam.ndim:
        given = sweep(task, lams, found.scale, starts.take(nearest), plan, effort)
    else:  # nothing is left to validate, so fold 0 goes on alone, from each of its solutions
        if not isinstance(task.loss, MLoss):  # a rougher loss needs the other folds' too
            starts = jax.tree.map(lambda x: x.reshape(1, -1, x.shape[-1]), starts)
        rows, penalty, starts = jax.tree.map(lambda x: x[:1], (task.rows, task.penalty, starts))
        alone = task._replace(rows=rows, penalty=penalty)
        if task.penalty.concave and not init:
            pruned = pruned_starts(task.problem, starts.coefs[0, nearest[0]])
            starts = jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=1), starts, pruned)
        each = jnp.broadcast_to(lam, (1, starts.coefs.shape[1], 1))
        lanes, n_steps, _ = descend(
            alone, each, found.scale, starts, effort._replace(exchange=False)
        )
        best = best_lane(alone, lanes, lam, found.scale, nearest[0])
        best = jnp.where((nearest == 0) & task.penalty.selects, 0, best)  # from λ_max on
        given = found._replace(lams=lams, lanes=lanes.take(best), n_steps=n_steps)
    n_steps, converged = found.n_steps + given.n_steps, found.converged & given.converged
    return given._replace(n_steps=n_steps, converged=converged)


def _from_given_start(prepared: Prepared, tied: Array, settings: Settings) -> Tuned:
    """The fit when the start, λ and any scale that the loss needs are all given."""
    task, lam, scale, init = prepared
    assert init is not None and lam is not None
    scale, options = jnp.ones_like(lam) if scale is None else scale, settings.options
    lanes, n_steps, _ = descend(task, lam.reshape(1, 1, 1), scale, init, full_effort(options))
    objective = Objective(task.problem, task.loss, scale, task.full_penalty, lam)
    stage = conclude(objective, lanes.coefs[0, 0], jnp.array(False), tied, options)
    return Tuned(after(stage, n_steps, jnp.array(True)), task, lanes)


def _starts_and_scale(task: Task, init: Lanes | None, settings: Settings) -> tuple[Lanes, Array]:
    """A few starts for each fold, and the scale of the scouting pass."""
    problem, options = task.problem, settings.options
    if init is not None:
        c = rho.constant_for_breakdown(options.breakdown)
        scale = scales.m_scale(init.residuals[0, 0], problem.rows, options.breakdown, c)[0]
        return init, jnp.maximum(scale, 1e3 * problem.floor)
    ridges, in_sample = ridge_starts(problem, task.basis, task.rows)
    validation = validate(ridges.residuals, task.rows, settings.repeats, in_sample, options)
    # With many columns a ridge's in-sample scale is too small, and its out-of-fold scale so large
    # that the first pass would accept the outliers. To err low is the safer.
    return ridges, jnp.maximum(0.7 * in_sample, jnp.min(validation.scale) / 3)


def _concave_after(task: Task, lasso: Sweep, plan: Plan) -> Sweep:
    """Search a concave penalty's grid from a Lasso path, at the Lasso's scale."""
    low = grids.noise_threshold(task, lasso.scale) / 30
    plan = Plan(plan.repeats, plan.options, scout=False, rescale=False)
    found = search(task, lasso.lanes, lasso.scale, low, plan)
    vanished = jnp.min(lasso.validation.scale) <= task.problem.floor
    found = jax.tree.map(lambda a, b: jnp.where(vanished, a, b), lasso, found)
    return found._replace(n_steps=found.n_steps + lasso.n_steps)


def _initial_s_ridge(settings: Settings, arguments: Arguments, data: Standardized) -> Tuned:
    settings = dataclasses.replace(settings, model=Model("s_ridge", "s", q=2.0), rule="min")
    data = data._replace(column_scales=data.units.x_scales)
    return fit_penalized(settings, arguments._replace(lam=None, penalty_weights=None), data)
