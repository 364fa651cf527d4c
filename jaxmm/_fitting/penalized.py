"""The way of every penalised estimator: start, search, choose λ, finish."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxmm._core.arrays import either
from jaxmm._doubts import Doubt
from jaxmm._fitting.choice import settle
from jaxmm._fitting.doubts import doubts_of_search, flag
from jaxmm._fitting.finish import Tuned, after, conclude
from jaxmm._fitting.objectives import make_penalty
from jaxmm._fitting.preparation import Prepared, plan_for, prepare
from jaxmm._fitting.request import Arguments, Controls, Model, Settings
from jaxmm._fitting.s_ridge import fit_s_ridge
from jaxmm._fitting.standardize import Standardized
from jaxmm._fitting.start import Starts, deal, find_starts, robust_starts
from jaxmm._solvers.descent import descend
from jaxmm._solvers.newton import Objective
from jaxmm._solvers.problem import Lanes, Task, for_all_folds
from jaxmm._tuning import grids
from jaxmm._tuning.rivals import Outcome, search_with_rival
from jaxmm._tuning.search import Plan, Sweep, search


def fit_penalized(settings: Settings, arguments: Arguments, data: Standardized) -> Tuned:
    model, controls = settings.model, arguments.controls
    prepared, plan = prepare(settings, arguments, data), plan_for(settings, arguments)
    task, lam, given_scale, init = prepared
    tied = data.tied & (given_scale is None)
    if model.is_s_ridge:
        candidates = find_starts(task).ridges if init is None else init
        return fit_s_ridge(prepared, candidates, tied, settings, controls, plan.scoring)
    if settings.n_folds == 0:
        return _from_given_start(prepared, tied, controls)

    convex = task
    if task.penalty.concave:
        # A concave penalty never lets a zero coefficient back in, so the Lasso path goes first.
        lasso = make_penalty(dataclasses.replace(model, q=1.0), arguments, data).penalty
        convex = task._replace(penalty=for_all_folds(lasso))
    one = jnp.ones_like(task.problem.floor)
    starts = find_starts(task) if init is None else Starts(init, init, init, one, jnp.inf * one)
    outcome = _search(settings, arguments, data, prepared._replace(task=convex), starts)
    found, minority, contested = outcome
    task = task._replace(minority=minority)
    if task.penalty.concave:
        found = _concave_after(task, found, plan)
    # At a given scale an MM loss is well defined, and so is any other loss at a given λ.
    may_vanish = given_scale is None if task.loss.fixed_scale else lam is None
    exact = (jnp.min(found.validation.scale) <= data.problem.floor) & may_vanish
    tuned = settle(prepared._replace(task=task), found, exact, tied, controls, plan)
    doubts = tuned.stage.doubts | flag(Doubt.RIVAL_FIT, contested)
    doubts |= doubts_of_search(task, found, starts.proven)
    return tuned._replace(stage=tuned.stage._replace(doubts=doubts), proven=starts.proven)


def _search(
    settings: Settings, arguments: Arguments, data: Standardized, prepared: Prepared, starts: Starts
) -> Outcome:
    task, _, given_scale, init = prepared
    plan = plan_for(settings, arguments)._replace(scout=True, rescale=True)
    at_one_scale = plan._replace(scout=settings.grid == "geometric", rescale=False)
    scale = starts.ridge_scale
    if given_scale is not None:
        # At a small scale the starts fit too few rows to recover. So the search comes down to a
        # given scale as it does to its own, unless the starts are given too.
        if init is None:
            plan = plan._replace(last_scale=given_scale)
        else:
            plan, scale = at_one_scale, given_scale
    elif settings.scale_from == "s_ridge" and task.loss.fixed_scale:
        ridge = _initial_s_ridge(settings, arguments, data, starts.ridges)
        plan, scale = at_one_scale, jnp.maximum(ridge.stage.scale, data.problem.floor)
        if init is None:
            starts = starts._replace(ridges=ridge.chosen.coefs)
    robust = deal(task, robust_starts(task, starts), settings.n_lams)
    if init is not None:
        return Outcome(search(task, robust, scale, None, plan), task.minority, jnp.array(False))
    inclusive = deal(task, starts.inclusive, settings.n_lams)
    return search_with_rival(task, robust, inclusive, scale, arguments.controls.most_rows, plan)


def _from_given_start(prepared: Prepared, tied: Array, controls: Controls) -> Tuned:
    """The fit when the start, λ and any scale that the loss needs are all given."""
    task, lam, scale, init = prepared
    assert init is not None and lam is not None
    scale = jnp.ones_like(lam) if scale is None else scale
    start = Lanes(init, task.problem.residuals(init))
    lanes, n_steps, _ = descend(task, lam.reshape(1, 1, 1), scale, start, controls.effort)
    objective = Objective(task.problem, task.loss, scale, task.full_penalty, lam)
    stage = conclude(objective, lanes.coefs[0, 0], jnp.array(False), tied, controls.precision)
    return Tuned(after(stage, n_steps, jnp.array(True)), task, lanes)


def _concave_after(task: Task, lasso: Sweep, plan: Plan) -> Sweep:
    """Search a concave penalty's grid from a Lasso path, at the Lasso's scale."""
    low = grids.noise_threshold(task, lasso.scale) / 30
    found = search(task, lasso.lanes, lasso.scale, low, plan)
    found = either(jnp.min(lasso.validation.scale) <= task.problem.floor, lasso, found)
    return found._replace(n_steps=found.n_steps + lasso.n_steps)


def _initial_s_ridge(
    settings: Settings, arguments: Arguments, data: Standardized, starts: Array
) -> Tuned:
    settings = dataclasses.replace(settings, model=Model("s_ridge", "s", q=2.0))
    arguments = arguments._replace(lam=None, penalty_weights=None)
    prepared = prepare(settings, arguments, data._replace(column_scales=data.units.x_scales))
    controls = arguments.controls._replace(one_se=jnp.array(False))
    scoring = plan_for(settings, arguments).scoring
    return fit_s_ridge(prepared, starts, data.tied, settings, controls, scoring)
