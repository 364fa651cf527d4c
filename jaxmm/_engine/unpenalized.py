"""S- and MM-regression without a penalty."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxmm._core import scales
from jaxmm._core.arrays import ByRow, Coefs, Flag, Scalar, dot, either, epsilon, indicator, weigh
from jaxmm._core.batching import in_turn_on_cpu
from jaxmm._core.rho import huber_weight
from jaxmm._core.rows import in_proportion, packed
from jaxmm._core.scales import NORMAL_QUARTILE, count, median
from jaxmm._core.support import inverse_root
from jaxmm._engine.constants import STARTING
from jaxmm._engine.descent import descend
from jaxmm._engine.objective import Objective, make_loss, make_penalty
from jaxmm._engine.polish import Signs, polish, to_lowest
from jaxmm._engine.problem import Minimum, Problem, flag, make_task
from jaxmm._engine.rivals import Errors, judge, misses
from jaxmm._engine.standardize import Standardized
from jaxmm._engine.starts import find_starts
from jaxmm._records.request import S_REGRESSION, Arguments, Controls, Settings, key_or_default
from jaxmm._records.status import Doubt


def fit_s(settings: Settings, arguments: Arguments, data: Standardized) -> Minimum:
    """The S-estimate: the lowest minimum that is reached from the best of many starts."""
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


def elemental_starts(problem: Problem, key: Array, n_starts: int) -> Float[Array, "starts k"]:
    """Exact fits through k random rows, which outliers cannot mask each other in."""
    n, k = problem.design.shape
    if problem.counts is None:
        usable = packed(problem.rows, n)
    else:
        usable = in_proportion(problem.counted(problem.rows))
    spare = jnp.maximum(count(problem.rows)[0] - k + 1, 1)

    def fit(key: Array) -> Array:
        # Sorted draws plus 0, 1, 2, … are distinct.
        draws = jnp.sort(jax.random.randint(key, (k,), 0, spare, jnp.int32))
        index = usable[draws + jnp.arange(k, dtype=jnp.int32)]
        X = problem.design[index]
        gram = dot(X.T, X)
        ridge = 1e-6 * (jnp.diag(gram) + 1)
        return in_turn_on_cpu(jnp.linalg.solve)(gram + jnp.diag(ridge), dot(problem.y[index], X))

    batch_size = min(n_starts, max(1, 2**22 // k**2))
    return lax.map(fit, jax.random.split(key, n_starts), batch_size=batch_size)


def huber_fit(problem: Problem) -> tuple[Coefs, ByRow]:
    """The coefficients, and the weights that they were fitted with."""
    rows = problem.counted(problem.rows)

    def reweight(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        r = problem.residuals(state[0])
        scale = jnp.maximum(median(jnp.abs(r), rows) / NORMAL_QUARTILE, problem.floor)
        weights = weigh(rows, huber_weight(r / scale))
        return state[0] + least_squares(problem, weights, r), weights

    start = jnp.zeros_like(problem.design[0]), jnp.zeros_like(problem.y)
    return lax.fori_loop(0, STARTING.huber_reweightings, reweight, start)


def least_squares(problem: Problem, weights: ByRow, y: ByRow) -> Coefs:
    whitener = _whitener(problem, weights)
    return dot(dot(whitener, dot(weights * y, problem.design)), whitener)


def left_out_residuals(problem: Problem, coefs: Coefs, weights: ByRow) -> ByRow:
    """The residual of each row in a weighted least-squares fit to the others."""
    whitened = dot(problem.design, _whitener(problem, weights).T)
    leverage = weights * jnp.sum(jnp.square(whitened), axis=1)
    return problem.residuals(coefs) / jnp.maximum(1 - leverage, 0.02)


def _whitener(problem: Problem, weights: ByRow) -> Float[Array, "k k"]:
    X = problem.design
    gram = dot(X.T, weights[:, None] * X)
    return inverse_root(gram + jnp.diag(64 * epsilon(X) * jnp.diag(gram) + 1e-12))
