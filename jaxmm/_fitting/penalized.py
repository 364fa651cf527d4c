"""The way of every penalised estimator: start, search, choose λ, finish."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxmm._core.geometry import Geometry
from jaxmm._doubts import Doubt
from jaxmm._fitting import guidance
from jaxmm._fitting.choice import settle
from jaxmm._fitting.column_scales import widened
from jaxmm._fitting.doubts import doubts_of_search, flag
from jaxmm._fitting.finish import Tuned, after, conclude
from jaxmm._fitting.lowest import to_lowest
from jaxmm._fitting.objectives import make_penalty
from jaxmm._fitting.preparation import Prepared, plan_for, prepare
from jaxmm._fitting.request import Arguments, Controls, Model, Settings
from jaxmm._fitting.s_ridge import fit_s_ridge
from jaxmm._fitting.standardize import Standardized
from jaxmm._fitting.start import Starts, deal, find_starts, robust_starts
from jaxmm._solvers.descent import descend
from jaxmm._solvers.objective import Objective
from jaxmm._solvers.problem import Lanes, for_all_folds
from jaxmm._tuning.rivals import Outcome, search_with_rival
from jaxmm._tuning.search import Plan, search
from jaxmm._tuning.validation import Scoring


def fit_penalized(settings: Settings, arguments: Arguments, data: Standardized) -> Tuned:
    prepared = prepare(settings, arguments, data)
    task, init = prepared.task.among(data.copies.voters), prepared.init
    one = jnp.ones_like(data.problem.floor)
    if init is None:
        starts = find_starts(task, arguments.controls.m_scale)
    else:
        starts = Starts(init, init, init, one, jnp.inf * one)
    start = starts.sparse[0, 0] if settings.standardize else None
    data = widened(data, start, arguments.controls)
    penalty = for_all_folds(make_penalty(settings.model, arguments, data).penalty)
    prepared = prepared._replace(task=task._replace(penalty=penalty))
    tuned = _from_starts(settings, arguments, data, prepared, starts)
    return tuned._replace(stage=tuned.stage._replace(start=start))


def _from_starts(
    settings: Settings, arguments: Arguments, data: Standardized, prepared: Prepared, starts: Starts
) -> Tuned:
    controls, plan = arguments.controls, plan_for(settings, arguments)
    task, lam, given_scale, _ = prepared
    tied = data.tied & (given_scale is None)
    if settings.model.is_s_ridge:
        prepared = prepared._replace(task=task.whole)
        return fit_s_ridge(prepared, starts.ridges, tied, settings, controls, plan.scoring)
    if settings.n_folds == 0:
        return _from_given_start(
            prepared._replace(task=task.whole), tied, settings.lowest, controls
        )

    guided = guidance.is_guided(prepared)
    first = prepared._replace(task=guidance.first_task(task, guided, settings, arguments, data))
    found, minority, contested = _search(settings, arguments, data, first, starts, plan)
    task, found, plan = guidance.follow(task._replace(minority=minority), found, guided, plan)
    # At a given scale an MM loss is well defined, and so is any other loss at a given λ.
    may_vanish = given_scale is None if task.loss.fixed_scale else lam is None
    exact = (jnp.min(found.validation.scale) <= data.problem.floor) & may_vanish
    if task.loss.fixed_scale:
        tied &= ~jnp.any(minority)
    tuned = settle(prepared._replace(task=task), found, exact, tied, settings, controls, plan)
    stage = tuned.stage
    if guided is not None:  # its own scale says little of the noise, and would flag many good rows
        stage = stage._replace(known_scale=jnp.where(guided, jnp.min(found.validation.scale), 0))
        stage = stage.with_scale(stage.scale)
    doubts = stage.doubts | flag(Doubt.RIVAL_FIT, contested)
    doubts |= doubts_of_search(task, found, starts.proven)
    return tuned._replace(stage=stage._replace(doubts=doubts), proven=starts.proven)


def _search(
    settings: Settings,
    arguments: Arguments,
    data: Standardized,
    prepared: Prepared,
    starts: Starts,
    plan: Plan,
) -> Outcome:
    task, _, given_scale, init = prepared
    plan = plan._replace(scout=True, rescale=True)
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
        ridge = _initial_s_ridge(settings, arguments, data, starts.ridges, plan.scoring)
        plan, scale = at_one_scale, jnp.maximum(ridge.stage.scale, data.problem.floor)
        if init is None:
            starts = starts._replace(ridges=ridge.chosen.coefs)
    robust = deal(task, robust_starts(task, starts), settings.n_lanes)
    if init is not None:
        return Outcome(search(task, robust, scale, None, plan), task.minority, jnp.array(False))
    inclusive = deal(task, starts.inclusive, settings.n_lanes)
    return search_with_rival(task, robust, inclusive, scale, arguments.controls.most_rows, plan)


def _from_given_start(prepared: Prepared, tied: Array, lowest: bool, controls: Controls) -> Tuned:
    """The fit when the start, λ and any scale that the loss needs are all given."""
    task, lam, scale, init = prepared
    assert init is not None and lam is not None
    scale = jnp.ones_like(lam) if scale is None else scale
    start = Lanes(init, task.problem.residuals(init))
    lanes, n_steps, *_ = descend(task, lam.reshape(1, 1, 1), scale, start, controls.effort)
    objective = Objective(task.problem, task.loss, scale, task.full_penalty, lam)
    stage = conclude(objective, lanes.coefs[0, 0], jnp.array(False), tied, controls.precision)
    if lowest:
        stage = to_lowest(stage, objective._replace(scale=stage.scale), task.basis, controls)
    return Tuned(after(stage, n_steps, jnp.array(True)), task, lanes)


def _initial_s_ridge(
    settings: Settings, arguments: Arguments, data: Standardized, starts: Array, scoring: Scoring
) -> Tuned:
    model = Model("s_ridge", "s", q=2.0)
    settings = dataclasses.replace(settings, model=model, rule="min", lowest=False)
    arguments = arguments._replace(lam=None, penalty_weights=None)
    ungrouped = Geometry(data.geometry.bounded)
    data = data._replace(column_scales=data.units.x_scales, geometry=ungrouped)
    prepared = prepare(settings, arguments, data)
    return fit_s_ridge(prepared, starts, data.tied, settings, arguments.controls, scoring)
