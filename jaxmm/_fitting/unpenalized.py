"""S- and MM-regression without a penalty."""

import jax.numpy as jnp
from jax import Array, lax

from jaxmm._core import scales
from jaxmm._core.arrays import either, indicator
from jaxmm._doubts import Doubt
from jaxmm._fitting.doubts import flag
from jaxmm._fitting.finish import Stage, after, conclude, lies_on_fit
from jaxmm._fitting.lowest import to_lowest
from jaxmm._fitting.objectives import make_loss, make_penalty
from jaxmm._fitting.request import S_REGRESSION, Arguments, Controls, Settings, key_or_default
from jaxmm._fitting.standardize import Standardized
from jaxmm._fitting.start import find_starts
from jaxmm._solvers.descent import Effort, descend
from jaxmm._solvers.objective import Objective
from jaxmm._solvers.problem import Lanes, Problem, Task, for_all_folds
from jaxmm._starts.elemental import elemental_starts
from jaxmm._starts.inclusive import huber_fit, least_squares, left_out_residuals
from jaxmm._tuning.coarse import misses
from jaxmm._tuning.rivals import Errors, judge

_N_ITERATED = 24


def fit_s(settings: Settings, arguments: Arguments, data: Standardized) -> Stage:
    problem, controls = data.problem, arguments.controls
    loss = make_loss(S_REGRESSION, settings.family, arguments, data)
    penalty = make_penalty(S_REGRESSION, arguments, data).penalty
    everyone, nobody = problem.rows[None, None], jnp.zeros_like(problem.rows)
    task = Task(problem, data.basis, everyone, loss, for_all_folds(penalty), nobody)
    if not (settings.lowest and settings.model.loss == "s"):
        task = task.among(data.copies.voters)
    rows = task.rows
    one = jnp.ones_like(problem.floor)

    def lowest(coefs: Array, size: int) -> tuple[Array, Array]:
        local = loss.expand(problem.residuals(coefs), problem.counted(rows[0]), one)
        index = lax.top_k(-jnp.nan_to_num(local.value[:, 0], nan=jnp.inf), min(size, len(coefs)))[1]
        return coefs[index], local.scale[index[0], 0]

    if arguments.init is None:
        key = key_or_default(arguments.key)
        elemental, _ = lowest(elemental_starts(task.problem, key, settings.n_starts), _N_ITERATED)
        elemental = jnp.where(jnp.isfinite(elemental), elemental, 0)
        found = find_starts(task, controls.m_scale)
        starts = jnp.concatenate([found.sparse[0], found.ridges[0], found.inclusive[0], elemental])
    else:
        starts = data.units.from_user(*arguments.init)[None]
    lanes = Lanes(starts[None], problem.residuals(starts[None]))
    effort = Effort(controls.path_tolerance / 10, controls.max_steps, exchange=False)
    descent = descend(
        task, jnp.zeros((1, len(starts), 1), one.dtype), lowest(starts, 1)[1], lanes, effort
    )
    reached = jnp.concatenate([descent.lanes.coefs[0], starts])
    best, scale = lowest(penalty.geometry.feasible(reached), 1)
    objective = Objective(problem, loss, scale, penalty, 0 * one)
    stage = conclude(objective, best[0], scale <= problem.floor, data.tied, controls.precision)
    return _with_left_out(objective, after(stage, descent.n_steps, jnp.array(True)))


def fit_mm(
    settings: Settings, arguments: Arguments, data: Standardized
) -> tuple[Stage | None, Stage]:
    """The S-estimate, unless its scale and start are both given, and the MM-estimate from it."""
    model, units, problem = settings.model, data.units, data.problem
    pilot, exact = None, jnp.array(False)
    if arguments.init is None or arguments.scale is None:
        pilot = fit_s(settings, arguments._replace(init=None), data)
        coefs, scale, exact = pilot.coefs, pilot.scale, pilot.exact & (arguments.scale is None)
    if arguments.init is not None:
        coefs = jnp.where(exact, pilot.coefs if pilot else 0, units.from_user(*arguments.init))
    if arguments.scale is not None:
        scale = arguments.scale / units.of_scale
    loss = make_loss(model, settings.family, arguments, data)
    objective = Objective(
        problem, loss, scale, make_penalty(model, arguments, data).penalty, 0 * scale
    )
    tied, controls = data.tied & exact, arguments.controls
    if arguments.init is None:
        voters, rescale = data.copies.voters, arguments.scale is None
        stage = _with_rival(objective, voters, coefs, exact, tied, rescale, controls)
    else:
        stage = conclude(objective, coefs, exact, tied, controls.precision)
    if settings.lowest:
        stage = to_lowest(stage, objective._replace(scale=stage.scale), data.basis, controls)
    if pilot is not None:
        stage = after(stage, pilot.n_steps, (pilot.status == 0) | pilot.exact)
    return pilot, _with_left_out(objective, stage)


def _with_left_out(objective: Objective, stage: Stage) -> Stage:
    problem = objective.problem
    weights = (
        objective._replace(scale=jnp.maximum(stage.scale, problem.floor))
        .expand(problem.residuals(stage.coefs))
        .weights
    )
    return stage._replace(held_out=left_out_residuals(problem, stage.coefs, weights))


def _with_rival(
    objective: Objective,
    voters: Array,
    coefs: Array,
    exact: Array,
    tied: Array,
    rescale: bool,
    controls: Controls,
) -> Stage:
    """The MM-estimate from `coefs`, or from Huber's fit where that is the better rival.

    There are no folds, so a row's error is the one that it would have if it were left out.
    """
    problem = objective.problem._replace(rows=voters)
    inclusive, weights = huber_fit(problem)
    inclusive, r = objective.penalty.geometry.feasible(inclusive), problem.residuals(coefs)
    left_out = left_out_residuals(problem, coefs, jnp.where(voters, objective.expand(r).weights, 0))
    errors = Errors(jnp.abs(r), jnp.abs(left_out))
    other = jnp.abs(left_out_residuals(problem, inclusive, weights))
    verdict = judge(problem, errors, other, objective.scale, fewest=3)
    taken = verdict.is_rival & (verdict.harmless | controls.most_rows) & ~exact
    rival = inclusive, verdict.scale if rescale else objective.scale
    coefs, scale = either(taken, rival, (coefs, objective.scale))
    coarse, *wider = _at_one_step(problem, r, controls.most_rows)
    coarse &= exact
    coefs, scale = either(coarse, tuple(wider), (coefs, scale))
    objective = objective._replace(scale=scale)
    stage = conclude(objective, coefs, exact & ~coarse, tied & ~coarse, controls.precision)
    return stage._replace(doubts=flag(Doubt.RIVAL_FIT, verdict.is_rival & ~taken & ~coarse))


def _at_one_step(problem: Problem, r: Array, most_rows: Array) -> tuple[Array, Array, Array]:
    """Whether a fit is exact as y is coarse; and a start and a scale that keep its misses."""
    on_fit = lies_on_fit(problem, r)
    missed = misses(problem, r, problem.rows & ~on_fit, most_rows)
    rows = problem.counted(on_fit | missed.rows)
    weights, y = indicator(rows, r), problem.y
    coefs = least_squares(problem, weights, jnp.where(rows, y, 0))
    squares = jnp.square(left_out_residuals(problem, coefs, weights))
    predicts = scales.mean(squares, rows) < scales.mean(jnp.square(y - scales.mean(y, rows)), rows)
    scale = jnp.sqrt(scales.mean(squares, problem.counted(missed.rows)))[0]
    return missed.are_noise & (predicts[0] | most_rows), coefs, jnp.maximum(scale, problem.floor)
