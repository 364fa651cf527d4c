"""A start without a penalty that gives up on no row: Huber's regression."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxmm._core.arrays import dot, epsilon, weigh
from jaxmm._core.quantiles import median
from jaxmm._core.rho import huber_weight
from jaxmm._core.scales import NORMAL_QUARTILE
from jaxmm._core.shapes import ByRow, Coefs
from jaxmm._core.support import inverse_root
from jaxmm._engine.problem.task import Problem
from jaxmm._engine.starts.constants import STARTING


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
