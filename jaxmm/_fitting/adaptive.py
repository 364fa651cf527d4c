"""The adaptive step: a second search, on the pilot's columns only."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmm._core.penalties import typical_cost
from jaxmm._doubts import Doubt
from jaxmm._fitting.choice import settle
from jaxmm._fitting.column_scales import widened
from jaxmm._fitting.doubts import doubts_of_search
from jaxmm._fitting.finish import Stage, after
from jaxmm._fitting.objectives import make_penalty
from jaxmm._fitting.penalized import fit_penalized
from jaxmm._fitting.preparation import Prepared, plan_for
from jaxmm._fitting.request import Arguments, Settings
from jaxmm._fitting.standardize import Standardized
from jaxmm._fitting.start import deal
from jaxmm._solvers.basis import factorize
from jaxmm._solvers.support import Support
from jaxmm._tuning.search import search


def fit_adaptive(
    settings: Settings, arguments: Arguments, data: Standardized
) -> tuple[Stage, Stage]:
    """The MM-Lasso pilot and the adaptive fit."""
    model, plan = settings.model, plan_for(settings, arguments)
    # A column that the pilot drops is lost for good, so it is cross-validated even under BIC.
    rule = "min" if settings.rule == "bic" else settings.rule
    of_pilot = dataclasses.replace(settings, model=model.pilot, rule=rule, lowest=False)
    pilot, task, chosen, proven = fit_penalized(of_pilot, arguments._replace(lam=None), data)
    data = widened(data, pilot.start, arguments.controls)
    # Each fold is weighted by its own pilot. The full pilot has seen the held-out rows, and would
    # make every column it selected look useful.
    pilots = chosen.coefs.at[0, 0].set(pilot.coefs)
    penalty, lam_unit = make_penalty(model, arguments, data, pilots)
    support = _shortlist(
        pilots[:, 0], penalty.allowed[:, 0], task.basis.n_rows, len(data.problem.y)
    )
    problem = task.problem._replace(
        design=support.gather(task.problem.design), trivial=task.problem.trivial | pilot.exact
    )
    penalty = jax.tree.map(support.gather, penalty)
    basis = factorize(problem.design, problem.rows, problem.counts)
    task = task._replace(problem=problem, basis=basis, penalty=penalty, lam_growth=0.5)

    starts = deal(task, support.gather(pilots), settings.n_lanes)
    # A column of pure noise gets a pilot coefficient near s/√n, which sets the scale of λ.
    noise = pilot.scale / jnp.sqrt(jnp.maximum(task.basis.n_rows, 1))
    of_noise = make_penalty(model, arguments, data, jnp.full_like(pilot.coefs, noise)).penalty
    low = 0.1 * pilot.scale**2 / typical_cost(of_noise, noise)
    found = search(task, starts, pilot.scale, low, plan)
    lam = None if arguments.lam is None else arguments.lam * lam_unit
    never = jnp.array(False)
    prepared = Prepared(task, lam, None, None)
    stage = settle(prepared, found, never, never, settings, arguments.controls, plan).stage

    k = len(pilot.coefs)
    grid = stage.grid and stage.grid._replace(coefs=support.scatter(stage.grid.coefs, k))
    # This step has a grid of its own, and may well predict better than its pilot.
    doubts = pilot.doubts & ~int(Doubt.LAM_AT_EDGE | Doubt.SPARSER_FIT | Doubt.WEAK_FIT)
    doubts |= doubts_of_search(task, found, proven)
    stage = after(stage, pilot.n_steps, pilot.status == 0, doubts)
    return pilot, stage._replace(
        coefs=jnp.where(pilot.exact, pilot.coefs, support.scatter(stage.coefs, k)),
        status=jnp.where(pilot.exact, pilot.status, stage.status),
        grid=grid,
        start=pilot.start,
    )


def _shortlist(pilots: Array, allowed: Array, n_rows: Array, n: int) -> Support:
    """At most one column a row, and the intercept: the full pilot's first, then the folds'."""
    size = jnp.sum(jnp.abs(pilots), axis=0)
    priority = jnp.where(allowed[0], 2, jnp.where(jnp.any(allowed, axis=0), size / (1 + size), -1))
    priority, index = lax.top_k(priority.at[0].set(3), min(n + 1, len(priority)))
    return Support(index, (priority >= 0) & (jnp.arange(len(index), dtype=n_rows.dtype) <= n_rows))
