"""A start without a penalty that gives up on no row: Huber's regression."""

import jax.numpy as jnp
from jax import Array, lax

from jaxmm._core.arrays import dot, epsilon, weigh
from jaxmm._core.quantiles import median
from jaxmm._solvers.problem import Problem
from jaxmm._solvers.support import inverse_root

_HUBER = 2.0  # in median absolute residuals
_N_STEPS = 25


def huber_fit(problem: Problem) -> tuple[Array, Array]:
    """The coefficients, and the weights that they were fitted with."""
    rows = problem.counted(problem.rows)

    def reweight(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        r = problem.residuals(state[0])
        bend = jnp.maximum(_HUBER * median(jnp.abs(r), rows), problem.floor)
        weights = weigh(rows, bend / jnp.maximum(jnp.abs(r), bend))
        return state[0] + least_squares(problem, weights, r), weights

    start = jnp.zeros_like(problem.design[0]), jnp.zeros_like(problem.y)
    return lax.fori_loop(0, _N_STEPS, reweight, start)


def least_squares(problem: Problem, weights: Array, y: Array) -> Array:
    whitener = _whitener(problem, weights)
    return dot(dot(whitener, dot(weights * y, problem.design)), whitener)


def left_out_residuals(problem: Problem, coefs: Array, weights: Array) -> Array:
    """The residual of each row in a weighted least-squares fit to the others."""
    whitened = dot(problem.design, _whitener(problem, weights).T)
    leverage = weights * jnp.sum(jnp.square(whitened), axis=1)
    return problem.residuals(coefs) / jnp.maximum(1 - leverage, 0.02)


def _whitener(problem: Problem, weights: Array) -> Array:
    X = problem.design
    gram = dot(X.T, weights[:, None] * X)
    return inverse_root(gram + jnp.diag(64 * epsilon(X) * jnp.diag(gram) + 1e-12))
