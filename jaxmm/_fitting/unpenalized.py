"""S- and MM-regression without a penalty."""

import jax.numpy as jnp
from jax import Array, lax

from jaxmm._fitting.objectives import make_loss, make_penalty
from jaxmm._fitting.request import S_REGRESSION, Arguments, Settings, key_or_default
from jaxmm._fitting.stage import Stage, after, conclude
from jaxmm._fitting.standardize import Standardized
from jaxmm._solvers.descent import Effort, descend
from jaxmm._solvers.newton import Objective
from jaxmm._solvers.problem import Lanes, Task, factorize, for_all_folds
from jaxmm._solvers.starts import elemental_starts, ridge_starts

_N_ITERATED = 24


def fit_s(settings: Settings, arguments: Arguments, data: Standardized) -> Stage:
    problem, options = data.problem, settings.options
    loss = make_loss(S_REGRESSION, settings, arguments, data)
    penalty = make_penalty(S_REGRESSION, arguments, data).penalty
    rows = problem.rows[None, None]
    task = Task(problem, factorize(problem), rows, loss, for_all_folds(penalty))
    one = jnp.ones_like(problem.floor)

    def lowest(coefs: Array, size: int) -> tuple[Array, Array]:
        local = loss.expand(problem.residuals(coefs), rows[0], one)
        index = lax.top_k(-jnp.nan_to_num(local.value[:, 0], nan=jnp.inf), min(size, len(coefs)))[1]
        return coefs[index], local.scale[index[0], 0]

    if arguments.init is None:
        key = key_or_default(arguments.key)
        elemental, _ = lowest(elemental_starts(problem, key, options.n_starts), _N_ITERATED)
        ridges, _ = ridge_starts(problem, task.basis, rows)
        starts = jnp.concatenate(
            [ridges.coefs[0], jnp.where(jnp.isfinite(elemental), elemental, 0)]
        )
    else:
        starts = data.units.from_user(*arguments.init)[None]
    lanes = Lanes(starts[None], problem.residuals(starts[None]))
    effort = Effort(options.path_tolerance / 10, options.max_steps, exchange=False)
    descent = descend(
        task, jnp.zeros((1, len(starts), 1), one.dtype), lowest(starts, 1)[1], lanes, effort
    )
    best, scale = lowest(jnp.concatenate([descent.lanes.coefs[0], starts]), 1)
    objective = Objective(problem, loss, scale, penalty, 0 * one)
    stage = conclude(objective, best[0], scale <= problem.floor, data.tied, options)
    return after(stage, descent.n_steps, jnp.array(True))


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
        scale = arguments.scale / units.y_scale
    loss = make_loss(model, settings, arguments, data)
    objective = Objective(
        problem, loss, scale, make_penalty(model, arguments, data).penalty, 0 * scale
    )
    stage = conclude(objective, coefs, exact, data.tied & exact, settings.options)
    if pilot is not None:
        stage = after(stage, pilot.n_steps, (pilot.status == 0) | pilot.exact)
    return pilot, stage
