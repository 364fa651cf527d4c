"""A robust Bayesian information criterion."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxmm._core import batching
from jaxmm._core.arrays import dot, indicator, pick, total, weigh
from jaxmm._core.families import BISQUARE
from jaxmm._core.losses import EFFICIENCY
from jaxmm._core.penalties import may_exceed_rows
from jaxmm._core.shapes import ByLam, Coefs, Integer, Scalar
from jaxmm._engine.problem.objective import Hessian, Objective, inverse, jitter, with_penalty
from jaxmm._engine.problem.task import Task
from jaxmm._engine.solve.ranking import keeps_rows

_C = BISQUARE.for_efficiency(EFFICIENCY)


def bic(
    task: Task, lams: ByLam, coefs: Float[Array, "lanes k"], scale: Scalar, leader: Integer
) -> ByLam:
    """Deviance + df · max(log n, 2 log p), for each of `coefs`.

    `scale` comes from held-out rows, so a fit gains little by interpolating. The second price is
    that of Chen and Chen's extended BIC, which the best of many columns of noise cannot pay.
    A bounded deviance charges little for giving up on all rows, so a fit counts only if it keeps
    most of the weight of the `leader`, the one that predicts best.
    """
    problem, penalty = task.problem, task.full_penalty
    rows = problem.counted(problem.rows[None])
    t = problem.residuals(coefs) / scale
    loss = total(weigh(rows, BISQUARE.rho(t, _C)))[:, 0]
    kept = total(weigh(rows, BISQUARE.weight(t, _C)))[:, 0]
    slope, variance = BISQUARE.moments(_C)
    # With this factor a column of noise lowers it by a χ² with one degree of freedom.
    deviance = 2 * slope / variance * problem.multiplicity * loss
    if may_exceed_rows(penalty):
        objective = Objective(problem, task.loss, scale, penalty, lams[0])
        df = batching.over_batch(
            lambda lane: _degrees_of_freedom(objective._replace(lam=lane[0]), lane[1]),
            (lams, coefs),
        )
    else:
        df = total(indicator(coefs[:, 1:] != 0, coefs))[:, 0]
    n, p = (
        task.problem.n_rows * problem.multiplicity,
        jnp.sum(indicator(penalty.allowed[1:], coefs)),
    )
    score = jnp.nan_to_num(deviance + df * jnp.log(jnp.maximum(n, p**2)), nan=jnp.inf)
    return jnp.where(keeps_rows(kept, pick(kept, leader)), score, jnp.inf)


def _degrees_of_freedom(objective: Objective, coefs: Coefs) -> Scalar:
    """The trace of the hat matrix of the last reweighting."""
    X, active = objective.problem.design, objective.active(coefs)
    local = objective.expand(objective.problem.residuals(coefs))
    loss = Hessian(X, local.weights, jitter(active, dot(local.weights, X**2) + 1e-12, len(X), 1))
    hessian = with_penalty(objective, coefs, objective.lam / local.curvature, loss, 0.0)
    solved = jax.vmap(inverse(objective, hessian, active))(X)
    return dot(local.weights, jnp.sum(X * solved, axis=1))
