"""The estimators that refit a pilot: the adaptive ones, and sparse least trimmed squares."""

import dataclasses
from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri
from jax.scipy.stats import norm

from jaxmm._core.arrays import Coefs, Flag, Scalar
from jaxmm._core.losses import SquaredLoss, TrimmedLoss
from jaxmm._core.penalties import Penalty, in_form_of
from jaxmm._engine.basis import Basis, factorize
from jaxmm._engine.constants import SHARED
from jaxmm._engine.objective import Objective, ScaledPenalty, make_penalty
from jaxmm._engine.passes import Search
from jaxmm._engine.penalized import Setup, conclude, first_search, fit_penalized
from jaxmm._engine.polish import polish
from jaxmm._engine.problem import Minimum, Problem, Task, for_all_folds
from jaxmm._engine.rounds import Outcome, tune_twice
from jaxmm._engine.starts import assign
from jaxmm._records.status import Doubt

_CUTOFF = NormalDist().inv_cdf(1 - 0.0125)


class _Step(NamedTuple):
    """What the pilot hands on."""

    pilot: Minimum
    scaled: ScaledPenalty
    basis: Basis


def fit_adaptive(setup: Setup) -> tuple[Minimum, Minimum]:
    """The MM-Lasso pilot, and the adaptive fit of Zou (2006)."""
    settings, arguments, data, whole = setup[:4]
    model, own, no = settings.model, whole.penalty, jnp.array(False)
    # A column that the pilot drops is lost for good, so it is cross-validated even under BIC.
    rule = "min" if settings.rule == "bic" else settings.rule
    lasso = for_all_folds(make_penalty(model.pilot, arguments, data).penalty)
    of_pilot = setup._replace(
        settings=dataclasses.replace(settings, model=model.pilot, rule=rule, lowest=False),
        task=whole._replace(penalty=lasso),
        lam=None,
    )
    first, inclusive = first_search(of_pilot)

    def task_with(penalty: Penalty, basis: Basis, lam_growth: float) -> Task:
        by_fold = jax.tree.map(lambda x: jnp.broadcast_to(x, setup.starts.sparse.shape), penalty)
        growth = jnp.full_like(first.scale, lam_growth)
        return first.task._replace(basis=basis, penalty=by_fold, lam_growth=growth)

    def adaptive_task(step: _Step) -> Task:
        return task_with(step.scaled.penalty, step.basis, 0.5).idle_if(step.pilot.exact)

    def follow(outcome: Outcome, wanted: Flag) -> tuple[Search, _Step]:
        limit = jnp.where(wanted, setup.controls.max_newton_steps, 0)
        controls = setup.controls._replace(max_newton_steps=limit)
        pilot, chosen = conclude(of_pilot.with_controls(controls), first.task, outcome)
        # Each fold is weighted by its own pilot. The full pilot has seen the held-out rows, and
        # would make every column it selected look useful.
        pilots = chosen.coefs.at[0, 0].set(pilot.coefs)
        scaled = make_penalty(model, arguments, data, pilots)
        basis = lax.cond(
            wanted, lambda: _basis_for(whole.problem, scaled.penalty), lambda: whole.basis
        )
        step = _Step(pilot, scaled, basis)
        task = adaptive_task(step)._replace(minority=outcome.minority)
        starts = assign(task, pilots, len(outcome.sweep.lams))
        return first._replace(
            task=task, starts=starts, scale=pilot.scale, scouts=no, rescales=no
        ), step

    alike = own.selects  # a dense penalty has another grid, and no null fit
    search = first._replace(task=task_with(in_form_of(own, lasso), whole.basis, 1.0))
    outcome, step, _ = tune_twice(search, settings, inclusive, follow, alike=alike)

    pilot, lam = step.pilot, None if arguments.lam is None else arguments.lam * step.scaled.lam_unit
    final = setup._replace(lam=lam, init=None, scale=pilot.scale)
    minimum, _ = conclude(final, adaptive_task(step), outcome._replace(contested=no))
    # This step has a grid of its own, and may well predict better than its pilot.
    doubts = pilot.doubts & ~int(Doubt.LAM_AT_EDGE | Doubt.SPARSER_FIT | Doubt.WEAK_FIT)
    minimum = minimum.after(pilot.n_steps, pilot.status == 0).doubted(doubts)
    return pilot, minimum._replace(
        coefs=jnp.where(pilot.exact, pilot.coefs, minimum.coefs),
        status=jnp.where(pilot.exact, pilot.status, minimum.status),
    )


def _basis_for(problem: Problem, penalty: Penalty) -> Basis:
    """That of the columns which some pilot selected. ADMM would be slow to keep the others out."""
    return factorize(jnp.where(jnp.any(penalty.allowed, axis=0), problem.design, 0), problem.counts)


def fit_trimmed(setup: Setup) -> tuple[Minimum | None, Minimum]:
    """The raw fit, as the pilot of the reweighted one if that is wanted."""
    raw, held_out_scale = fit_penalized(setup)
    problem, penalty = setup.task.problem, setup.task.full_penalty

    def scale_of(objective: Objective, coefs: Coefs) -> Scalar:
        return jnp.where(held_out_scale, raw.scale, _consistent_scale(objective, coefs))

    objective = Objective(
        problem, raw.loss, jnp.maximum(raw.scale, problem.floor), penalty, raw.lam
    )
    raw = raw._replace(scale=scale_of(objective, raw.coefs))
    if not setup.settings.model.reweight:
        return None, raw
    objective = reweighted_objective(objective, raw)
    found = polish(objective, raw.coefs, setup.controls).after(raw.n_steps, raw.status == 0)
    return raw, raw._replace(
        coefs=jnp.where(raw.exact, raw.coefs, found.coefs),
        scale=scale_of(objective, found.coefs),
        status=jnp.where(raw.exact, raw.status, found.status),
        n_steps=found.n_steps,
    )


def reweighted_objective(objective: Objective, raw: Minimum) -> Objective:
    """A plain Lasso, at the same penalty a row, on the rows that the `raw` fit does not flag."""
    problem, loss = objective.problem, objective.loss
    assert isinstance(loss, TrimmedLoss)
    limit = jnp.maximum(_CUTOFF * raw.scale, SHARED.exact_margin * problem.floor)
    trusted = problem.rows & (jnp.abs(problem.residuals(raw.coefs)) <= limit)
    growth = (problem.size(trusted) / loss.kept(problem.counted(problem.rows)))[0]
    return objective._replace(loss=SquaredLoss(trusted), lam=objective.lam * growth)


def _consistent_scale(objective: Objective, coefs: Coefs) -> Scalar:
    """The root mean square of the kept residuals, scaled up for the normal tails trimmed off."""
    problem = objective.problem
    local = objective.expand(problem.residuals(coefs))
    kept = jnp.maximum(jnp.sum(local.weights), 1)
    share = jnp.minimum(kept / problem.size(problem.rows)[0], 1 - 1e-6)
    edge = ndtri((1 + share) / 2)
    return jnp.sqrt(local.value[0] / kept / (1 - 2 * edge * norm.pdf(edge) / share))
