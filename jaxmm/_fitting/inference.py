"""Standard errors from the asymptotic covariance s² a(ψ)/b(ψ)² V⁻¹/n."""

import jax.numpy as jnp
from jax import Array

from jaxmm._core.arrays import divide, dot, epsilon
from jaxmm._core.losses import Expansion
from jaxmm._solvers.newton import Objective
from jaxmm._solvers.support import find_support, inverse_root


def standard_errors(
    objective: Objective, coefs: Array, r: Array, local: Expansion, contrast: Array
) -> tuple[Array, Array]:
    """Those of `coefs` (k,), 0 off the support, and that of `contrast` · `coefs`.

    V is the weighted mean of xxᵀ over the selected columns, so that a rejected leverage point
    cannot make the estimate look precise.
    """
    problem = objective.problem
    active = objective.penalty.allowed & ((coefs != 0) | objective.free())
    support = find_support(active, len(r) + 1)
    n, size = jnp.sum(problem.rows.astype(r.dtype)), jnp.sum(active.astype(r.dtype))
    columns = support.gather(problem.design)
    gram = dot(columns.T, local.weights[:, None] * columns)
    diagonal = jnp.diag(gram)
    # Collinear columns get very large standard errors, not NaN.
    gram += jnp.diag(jnp.where(support.used, 30 * epsilon(r) * diagonal + 1e-12, 1))
    root = inverse_root(gram)
    # s² a/b² = mean((w r)²) / mean(ψ′)², and V⁻¹/n = gram⁻¹ mean(w).
    spread = jnp.sqrt(jnp.sum((local.weights * r) ** 2) * jnp.sum(local.weights))
    factor = divide(spread, jnp.abs(jnp.sum(local.curvatures))) / jnp.sqrt(
        jnp.maximum(n - size, 1) / n
    )
    errors = support.scatter(jnp.linalg.norm(root, axis=0), len(coefs))
    return factor * errors, factor * jnp.linalg.norm(dot(root, support.gather(contrast)))
