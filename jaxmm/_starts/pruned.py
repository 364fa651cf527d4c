"""Starts for a concave penalty: a fit without its weakest columns."""

import jax.numpy as jnp
from jax import Array, lax

from jaxmm._solvers.problem import Lanes, Problem

_N_PRUNED = 8


def pruned_starts(problem: Problem, coefs: Array) -> Lanes:
    """`coefs` (k,) less its smallest slope, less its two smallest, and so on, as one fold's lanes.

    Under a concave penalty a fit can gain by dropping a column although no small step gains.
    """
    size = jnp.where(coefs == 0, jnp.inf, jnp.abs(coefs)).at[0].set(jnp.inf)
    cuts = -lax.top_k(-size, min(_N_PRUNED, len(coefs)))[0]
    pruned = jnp.where(size[None] <= cuts[:, None], 0, coefs[None]).at[:, 0].set(coefs[0])[None]
    return Lanes(pruned, problem.residuals(pruned))
