"""S- and MM-regression without a penalty."""

import jax.numpy as jnp
from jax import Array, lax

from jaxmm._core import scales
from jaxmm._core.arrays import either, indicator
from jaxmm._core.shapes import Coefs, Flag, Scalar
from jaxmm._engine.polish.exact import Signs
from jaxmm._engine.polish.finish import polish, to_lowest
from jaxmm._engine.problem.flags import flag
from jaxmm._engine.problem.minimum import Minimum
from jaxmm._engine.problem.objective import Objective
from jaxmm._engine.problem.task import make_task
from jaxmm._engine.solve.descent import descend
from jaxmm._engine.standardize.data import Standardized
from jaxmm._engine.standardize.objectives import make_loss, make_penalty
from jaxmm._engine.starts.candidates import find_starts
from jaxmm._engine.starts.constants import STARTING
from jaxmm._engine.starts.elemental import elemental_starts
from jaxmm._engine.starts.inclusive import huber_fit, least_squares, left_out_residuals
from jaxmm._engine.tune.rivals import Errors, judge, misses
from jaxmm._records.doubts import Doubt
from jaxmm._records.request import S_REGRESSION, Arguments, Controls, Settings, key_or_default


def fit_s(settings: Settings, arguments: Arguments, data: Standardized) -> Minimum:
    controls, one = arguments.controls, jnp.ones_like(data.problem.floor)
    loss = make_loss(S_REGRESSION, settings.family, arguments, data)
    penalty = make_penalty(S_REGRESSION, arguments, data).penalty
    task = make_task(data.problem, data.basis, loss, penalty)
    if not (settings.lowest and settings.model.loss == "s"):
        task = task.among(data.copies.voters)
    problem = task.problem

    def lowest(coefs: Array, size: int) -> tuple[Array, Array]:
        local = task.expand(problem.residuals(coefs)[None], one)
        values = jnp.nan_to_num(local.value[0, :, 0], nan=jnp.inf)
        index = lax.top_k(-values, min(size, len(coefs)))[1]
        return coefs[index], local.scale[0, index[0], 0]

    if arguments.init is None:
        elemental = elemental_starts(problem, key_or_default(arguments.key), settings.n_starts)
        elemental, _ = lowest(elemental, STARTING.elemental)
        elemental = jnp.where(jnp.isfinite(elemental), elemental, 0)
        found = find_starts(
            problem, data.basis, task.rows, penalty.allowed, data.geometry, controls.m_scale
        )
        starts = jnp.concatenate([found.sparse[0], found.ridges[0], found.inclusive[0], elemental])
    else:
        starts = data.units.from_user(*arguments.init)[None]
    strict = controls._replace(path_tolerance=controls.path_tolerance / 10)
    lams = jnp.zeros((1, len(starts), 1), one.dtype)
    descent = descend(task, lams, lowest(starts, 1)[1], problem.lanes(starts[None]), strict)
    reached = jnp.concatenate([descent.lanes.coefs[0], starts])
    best, scale = lowest(penalty.geometry.feasible(reached), 1)
    objective = Objective(data.problem, loss, scale, penalty, 0 * one)
    minimum = polish(objective, best[0], controls, Signs(scale <= problem.floor, data.tied))
    return _with_left_out(objective, minimum.after(descent.n_steps))


def fit_mm(
    settings: Settings, arguments: Arguments, data: Standardized
) -> tuple[Minimum | None, Minimum]:
    """The S-estimate, unless its scale and start are both given, and the MM-estimate from it."""
    model, units, controls = settings.model, data.units, arguments.controls
    pilot, exact = None, jnp.array(False)
    if arguments.init is None or arguments.scale is None:
        pilot = fit_s(settings, arguments._replace(init=None), data)
        coefs, scale, exact = pilot.coefs, pilot.scale, pilot.exact & (arguments.scale is None)
    if arguments.init is not None:
        coefs = jnp.where(exact, pilot.coefs if pilot else 0, units.from_user(*arguments.init))
    if arguments.scale is not None:
        scale = arguments.scale / units.of_scale
    loss = make_loss(model, settings.family, arguments, data)
    penalty = make_penalty(model, arguments, data).penalty
    objective, contested = (
        Objective(data.problem, loss, scale, penalty, 0 * scale),
        jnp.array(False),
    )
    if arguments.init is None:
        voting = objective._replace(problem=data.problem.among(data.copies.voters))
        coefs, scale, exact, contested = _weigh_rival(voting, coefs, exact, controls)
        objective = objective._replace(scale=scale) if arguments.scale is None else objective
    minimum = polish(objective, coefs, controls, Signs(exact, data.tied & exact))
    minimum = minimum.doubted(flag(Doubt.RIVAL_FIT, contested))
    if settings.lowest:
        minimum = to_lowest(minimum, objective, data.basis, controls)
    if pilot is not None:
        minimum = minimum.after(pilot.n_steps, (pilot.status == 0) | pilot.exact)
    return pilot, _with_left_out(objective, minimum)


def _with_left_out(objective: Objective, minimum: Minimum) -> Minimum:
    problem = objective.problem
    objective = objective._replace(scale=jnp.maximum(minimum.scale, problem.floor))
    weights = objective.expand(problem.residuals(minimum.coefs)).weights
    return minimum._replace(held_out=left_out_residuals(problem, minimum.coefs, weights))


def _weigh_rival(
    objective: Objective, coefs: Coefs, exact: Flag, controls: Controls
) -> tuple[Coefs, Scalar, Flag, Flag]:
    """The start and scale to go on from, whether that is `exact`, and whether a rival lost.

    The rival is Huber's fit, or least squares if `coefs` are exact only because of how y was
    recorded. There are no folds, so a row's error is the one that it would have if left out.
    """
    problem, scale = objective.problem, objective.scale
    inclusive, weights = huber_fit(problem)
    inclusive, r = objective.penalty.geometry.feasible(inclusive), problem.residuals(coefs)
    left_out = left_out_residuals(problem, coefs, objective.expand(r).weights)
    other = left_out_residuals(problem, inclusive, weights)
    least = jnp.maximum(scale, problem.floor)
    verdict = judge(problem, Errors(r, left_out), least, other, fewest=3)
    taken = verdict.wins(controls) & (verdict.valid | ~exact)
    coefs, scale = either(taken, (inclusive, verdict.scale), (coefs, scale))

    missed = misses(problem, r, jnp.zeros_like(scale), exact, controls)
    rows, y = problem.counted(missed.on_fit | missed.near), problem.y
    wider = least_squares(problem, indicator(rows, r), jnp.where(rows, y, 0))
    squares = jnp.square(left_out_residuals(problem, wider, indicator(rows, r)))
    predicts = scales.mean(squares, rows) < scales.mean(jnp.square(y - scales.mean(y, rows)), rows)
    step = jnp.sqrt(scales.mean(squares, problem.counted(missed.near)))[0]
    coarse = exact & missed.are_noise & (predicts[0] | controls.most_rows)
    coefs, scale = either(coarse, (wider, jnp.maximum(step, problem.floor)), (coefs, scale))
    kept = ~taken & ~coarse
    return coefs, scale, exact & kept, verdict.plausible & kept
