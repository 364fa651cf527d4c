"""Maronna's S-Ridge, whose grid, breakdown point and scale follow its degrees of freedom."""

import dataclasses

import jax.numpy as jnp

from jaxmm._core import scales
from jaxmm._core.arrays import total
from jaxmm._core.geometry import Geometry
from jaxmm._core.losses import SLoss
from jaxmm._core.penalties import typical_cost
from jaxmm._engine.estimators.setup import Setup, set_up
from jaxmm._engine.polish.exact import Signs
from jaxmm._engine.polish.finish import polish, to_lowest
from jaxmm._engine.problem.minimum import Minimum
from jaxmm._engine.problem.objective import Objective
from jaxmm._engine.problem.task import Lanes
from jaxmm._engine.select.choice import choose_lam, held_out_residuals, path_of
from jaxmm._engine.solve import ranking
from jaxmm._engine.solve.descent import descend
from jaxmm._engine.starts.ridge import LAM_PER_KAPPA
from jaxmm._engine.tune import grids
from jaxmm._engine.tune.sweep import Sweep
from jaxmm._engine.tune.validation import validate
from jaxmm._records.request import Model


def fit_s_ridge(setup: Setup) -> tuple[Minimum, Lanes]:
    """Also gives each fold's solution at the chosen λ."""
    settings, controls, task, lam = setup.settings, setup.controls, setup.task, setup.lam
    problem, loss = task.problem, task.loss
    assert isinstance(loss, SLoss)
    per_kappa = LAM_PER_KAPPA / typical_cost(task.full_penalty, 1.0)
    lams = per_kappa * grids.ridges(task, settings.n_lams) if lam is None else lam.reshape(-1)
    spectrum = task.basis.spectrum[None]
    df = total(spectrum / (spectrum + lams[:, None] / per_kappa + 1e-10 * spectrum[:, -1:] + 1e-30))
    # A ridge with many degrees of freedom can pass through half the rows, whatever they hold. Its
    # scale must then answer for more of them: b falls from 0.5 at df = n/5 to 0.25 at df = n/2.
    b = jnp.clip(2 / 3 - df / (1.2 * jnp.maximum(problem.n_rows, 1)), 0.25, 0.5)
    b = jnp.minimum(b, loss.b)

    starts, fold_lams = problem.lanes(setup.starts.ridges), task.fold_lams(lams)
    local = task.expand(problem.residuals_of(starts), jnp.ones_like(loss.b))
    offers, scale = ranking.standing(task, starts.coefs, local), jnp.min(local.scale[0])
    starts = starts.take(ranking.best_starts(offers, fold_lams, jnp.zeros_like(fold_lams)))
    by_lam = task._replace(loss=dataclasses.replace(loss, b=b[None]))
    lanes, n_steps, converged = descend(by_lam, fold_lams, scale, starts, controls)

    index, path, held_out = jnp.int32(0), None, None
    if settings.n_folds:
        validation = validate(task, lanes, scale, settings, controls.m_scale)
        found = Sweep(lams, lanes, validation, scale, n_steps, converged)
        index = choose_lam(task, found, settings)
        path = path_of(found, index, len(lams))
        held_out = held_out_residuals(task, lanes.take(index[None]), settings)
    own = dataclasses.replace(loss, b=b[index, 0])
    objective = Objective(problem, own, scale, task.full_penalty, lams[index])
    signs = Signs(tied=setup.data.tied, free_lam=lam is None)
    minimum = polish(objective, lanes.coefs[0, index], controls, signs)
    if settings.lowest:
        minimum = to_lowest(minimum, objective, task.basis, controls, lanes.coefs[0], lam is None)
    r, rows = problem.residuals(minimum.coefs), problem.counted(problem.rows)
    scale = scales.corrected_scale(r, rows, df[index])[0]
    minimum = minimum._replace(scale=scale, path=path, held_out=held_out)
    return minimum.after(n_steps, converged), lanes.take(index[None])


def initial_s_ridge(setup: Setup) -> tuple[Minimum, Lanes]:
    """The paper's start and scale for an MM-estimator."""
    settings, arguments, data = setup[:3]
    model = Model("s_ridge", "s", q=2.0)
    settings = dataclasses.replace(settings, model=model, rule="min", lowest=False)
    arguments = arguments._replace(lam=None, penalty_weights=None)
    data = data._replace(
        column_scales=data.units.x_scales, geometry=Geometry(data.geometry.bounded)
    )
    return fit_s_ridge(set_up(settings, arguments, data, setup.task.rows, setup.starts))
