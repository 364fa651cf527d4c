"""Sparse least trimmed squares and its reweighting step (Alfons, Croux and Gelper, 2013)."""

from statistics import NormalDist

import jax.numpy as jnp
from jax.scipy.special import ndtri
from jax.scipy.stats import norm

from jaxmm._core.losses import SquaredLoss, TrimmedLoss
from jaxmm._core.shapes import Coefs, Scalar
from jaxmm._engine.estimators.penalized import fit_penalized
from jaxmm._engine.estimators.setup import Setup
from jaxmm._engine.polish.finish import polish
from jaxmm._engine.problem.constants import SHARED
from jaxmm._engine.problem.minimum import Minimum
from jaxmm._engine.problem.objective import Objective

_CUTOFF = NormalDist().inv_cdf(1 - 0.0125)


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
