"""Starts without a penalty: exact fits through a few random rows."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxmm._core import hashing
from jaxmm._core.arrays import dot
from jaxmm._core.batching import in_turn_on_cpu
from jaxmm._core.partitions import packed
from jaxmm._core.quantiles import count
from jaxmm._engine.problem.task import Problem


def elemental_starts(problem: Problem, key: Array, n_starts: int) -> Float[Array, "starts k"]:
    """Exact fits through k random rows, which outliers cannot mask each other in."""
    n, k = problem.design.shape
    if problem.counts is None:
        usable = packed(problem.rows, n)
    else:
        usable = hashing.in_proportion(problem.counted(problem.rows))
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
