"""The pipeline of every penalised estimator: start, search, choose λ, finish."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._core import rho, scales
from jaxmm._core.losses import MLoss
from jaxmm._core.penalties import typical_cost
from jaxmm._estimators.objectives import make_loss, make_penalty
from jaxmm._estimators.request import Arguments, Model, Settings
from jaxmm._estimators.stage import Grid, Stage, after, conclude
from jaxmm._estimators.standardize import Standardized
from jaxmm._solvers.descent import descend
from jaxmm._solvers.newton import Objective
from jaxmm._solvers.problem import Lanes, Task, factorize
from jaxmm._solvers.starts import ridge_starts
from jaxmm._tuning import folds, grids
from jaxmm._tuning.search import Plan, Sweep, full_effort, revisit, search, sweep
from jaxmm._tuning.validation import choose, validate


class Tuned(NamedTuple):
    """A finished fit, with what an estimator built on it needs."""

    stage: Stage
    task: Task
    chosen: Lanes  # each fold's solution at the chosen λ


def fit_penalized(settings: Settings, arguments: Arguments, data: Standardized) -> Tuned:
    model, options, problem = settings.model, settings.options, data.problem
    loss = make_loss(model, settings, arguments, data)
    penalty, lam_unit = make_penalty(model, arguments, data)
    rows = _training_rows(settings, arguments)
    task = Task(
        problem, factorize(problem), rows, loss, jax.tree.map(lambda x: x[None, None], penalty)
    )
    lam = None if arguments.lam is None else arguments.lam * lam_unit
    known_scale = None if arguments.scale is None else arguments.scale / data.units.y_scale
    init = None
    if arguments.init is not None:
        coefs = jnp.where(penalty.allowed, data.units.from_user(*arguments.init), 0)
        coefs = jnp.broadcast_to(coefs, (len(rows), 1, len(coefs)))
        init = Lanes(coefs, problem.residuals(coefs))
    tied = data.tied & (known_scale is None)

    if settings.n_folds == 0:  # the scale, the start and λ are all given
        assert init is not None and lam is not None
        scale = jnp.ones_like(lam) if known_scale is None else known_scale
        lanes, n_steps, _ = descend(task, lam.reshape(1, 1, 1), scale, init, full_effort(options))
        objective = Objective(problem, loss, scale, penalty, lam)
        stage = conclude(objective, lanes.coefs[0, 0], jnp.array(False), tied, options)
        return Tuned(
            _report_scale(after(stage, n_steps, jnp.array(True)), task, settings), task, lanes
        )

    if options.scale_from == "s_ridge" and isinstance(loss, MLoss) and known_scale is None:
        ridge = _fit_s_ridge(settings, arguments, data)
        known_scale, init_lanes = (
            jnp.maximum(ridge.stage.scale, problem.floor),
            init or ridge.chosen,
        )
        starts, scale = spread_starts(task, init_lanes, options.n_lams), known_scale
    else:
        starts, scale = _starts_and_scale(task, init, settings)
    plain_ridge = (
        model.name == "s_ridge" and settings.standardize and arguments.penalty_weights is None
    )
    grid = "df" if plain_ridge else options.grid
    plan = Plan(
        settings.repeats,
        options,
        grid,
        grid == "geometric" or (known_scale is None and grid != "df"),
        known_scale is None,
    )
    scale = scale if known_scale is None else known_scale
    if model.q is not None and model.q < 1:
        # A concave penalty never lets a zero coefficient back in, so the Lasso path goes first.
        lasso = make_penalty(dataclasses.replace(model, q=1.0), arguments, data).penalty
        convex = task._replace(penalty=jax.tree.map(lambda x: x[None, None], lasso))
        found = _concave_after(task, search(convex, starts, scale, None, plan), plan)
    else:
        found = search(task, starts, scale, None, plan)
    estimated = isinstance(loss, MLoss) and arguments.scale is None
    exact = (jnp.min(found.validation.scale) <= problem.floor) & (
        estimated or (lam is None and not isinstance(loss, MLoss))
    )
    tuned = settle(task, found, lam, init, exact, tied, settings, plan)
    return tuned._replace(stage=_report_scale(tuned.stage, task, settings))


def settle(
    task: Task,
    found: Sweep,
    lam: Array | None,
    init: Lanes | None,
    exact: Array,
    tied: Array,
    settings: Settings,
    plan: Plan,
) -> Tuned:
    """Choose λ from the automatic sweep, or from one over the user's `lam`, and finish there."""
    automatic, effort = found, full_effort(plan.options)
    if lam is not None:
        lams = lam.reshape(-1)
        starts = (
            revisit(task, found, lams)
            if init is None
            else init.take(jnp.zeros(len(lams), jnp.int32))
        )
        if lam.ndim:
            found = sweep(task, lams, found.scale, starts, plan, effort)
        else:
            alone = task._replace(
                rows=task.rows[:1], penalty=jax.tree.map(lambda x: x[:1], task.penalty)
            )
            lanes, n_steps, _ = descend(
                alone, lams[None, None], found.scale, Lanes(*(x[:1] for x in starts)), effort
            )
            found = found._replace(lams=lams, lanes=lanes, n_steps=n_steps)
        found = found._replace(
            n_steps=found.n_steps + automatic.n_steps,
            converged=found.converged & automatic.converged,
        )
    scored = lam is None or lam.ndim > 0
    index = choose(found.validation, found.lams, settings.rule) if scored else jnp.int32(0)
    closest = automatic.lanes.coefs[0, jnp.argmin(automatic.validation.scale)]
    coefs = jnp.where(exact, closest, found.lanes.coefs[0, index])
    objective = Objective(
        task.problem, task.loss, found.scale, task.full_penalty, found.lams[index]
    )
    stage = after(
        conclude(objective, coefs, exact, tied, plan.options), found.n_steps, found.converged
    )
    grid = None
    if scored:
        validation = found.validation
        grid = Grid(
            found.lams, found.lanes.coefs[0], index, validation.loss, validation.standard_error
        )
    return Tuned(stage._replace(grid=grid), task, found.lanes.take(index[None]))


def _training_rows(settings: Settings, arguments: Arguments) -> Array:
    if settings.n_folds == 0:
        return arguments.mask[None, None]
    if arguments.labels is None:
        key = jax.random.key(0) if arguments.key is None else arguments.key
        labels = folds.random_labels(key, arguments.mask, settings.n_folds, settings.repeats)
    else:
        labels = arguments.labels[None]
    return folds.training_rows(labels, arguments.mask, settings.n_folds)


def _starts_and_scale(task: Task, init: Lanes | None, settings: Settings) -> tuple[Lanes, Array]:
    """A start for each lane, and the scale of the scouting pass."""
    problem, options = task.problem, settings.options
    if init is not None:
        c = rho.constant_for_breakdown(options.breakdown)
        scale = scales.m_scale(init.residuals[0, 0], problem.rows, options.breakdown, c)[0]
        return spread_starts(task, init, options.n_lams), jnp.maximum(scale, 1e3 * problem.floor)
    ridges, in_sample = ridge_starts(problem, task.basis, task.rows)
    validation = validate(ridges.residuals, task.rows, settings.repeats, in_sample, options)
    # With many columns a ridge's in-sample scale is too small, and its out-of-fold scale so large
    # that the first pass would accept the outliers.
    scale = jnp.maximum(in_sample, jnp.min(validation.scale) / 3)
    return spread_starts(task, ridges, options.n_lams), scale


def spread_starts(task: Task, starts: Lanes, n_lams: int) -> Lanes:
    """Deal `starts` out over the lanes in turn, after the null fit in lane 0."""
    lane = jnp.arange(n_lams, dtype=jnp.int32)
    coefs, r = starts.take(lane % starts.coefs.shape[1])
    null = (lane == 0)[None, :, None]
    return Lanes(jnp.where(null, 0, coefs), jnp.where(null, task.problem.y[None, None], r))


def _concave_after(task: Task, lasso: Sweep, plan: Plan) -> Sweep:
    """Search a concave penalty's grid from a Lasso path, at the Lasso's scale."""
    low = grids.noise_threshold(task, lasso.scale) / 30
    found = search(task, lasso.lanes, lasso.scale, low, plan._replace(scout=False, rescale=False))
    vanished = jnp.min(lasso.validation.scale) <= task.problem.floor
    found = jax.tree.map(lambda a, b: jnp.where(vanished, a, b), lasso, found)
    return found._replace(n_steps=found.n_steps + lasso.n_steps)


def _fit_s_ridge(settings: Settings, arguments: Arguments, data: Standardized) -> Tuned:
    settings = dataclasses.replace(
        settings, model=Model("s_ridge", "s", q=2.0), standardize=True, rule="min"
    )
    data = data._replace(column_scales=data.units.x_scales)
    return fit_penalized(settings, arguments._replace(lam=None, penalty_weights=None), data)


def _report_scale(stage: Stage, task: Task, settings: Settings) -> Stage:
    """The S-Ridge reports a scale corrected for its degrees of freedom."""
    if settings.model.name != "s_ridge":
        return stage
    problem = task.problem
    r = problem.residuals(stage.coefs)
    local = task.loss.expand(r, problem.rows, stage.scale)
    ridge = stage.lam / grids.lam_per_ridge(task, local) * typical_cost(task.full_penalty, 1.0)
    spectrum = task.basis.spectrum
    df = jnp.sum(spectrum / (spectrum + ridge + 1e-10 * spectrum[0] + 1e-30))
    return stage._replace(scale=scales.corrected_scale(r, problem.rows, df)[0])
