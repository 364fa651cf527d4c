"""Standard errors, from the sandwich or from the paper's covariance s² a(ψ)/b(ψ)² V⁻¹/n."""

import jax.numpy as jnp
from jax import Array

from jaxmm._core.arrays import divide, dot, epsilon
from jaxmm._core.losses import Expansion
from jaxmm._solvers.newton import Objective
from jaxmm._solvers.support import find_support, inverse_root


def standard_errors(
    objective: Objective, coefs: Array, r: Array, local: Expansion, contrast: Array, sandwich: Array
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
    # Collinear columns get very large standard errors, not NaN.
    jitter = jnp.where(support.used, 30 * epsilon(r) * jnp.diag(gram) + 1e-12, 1)
    root = inverse_root(gram + jnp.diag(jitter))
    targets = jnp.column_stack([root, dot(root, support.gather(contrast))])
    # s² a/b² = mean((w r)²) / mean(ψ′)², and V⁻¹/n = gram⁻¹ mean(w).
    spread = jnp.sqrt(jnp.sum((local.weights * r) ** 2) * jnp.sum(local.weights))
    factor = divide(spread, jnp.abs(jnp.sum(local.curvatures))) / jnp.sqrt(
        jnp.maximum(n - size, 1) / n
    )
    errors = factor * jnp.linalg.norm(targets, axis=0)

    unseen = factor * jnp.sqrt(jitter)[:, None] * dot(root.T, targets)  # what no row determines
    influences = _influences(dot(columns, root.T), r, local, targets)
    robust = jnp.linalg.norm(jnp.concatenate([influences, unseen]), axis=0)
    # Only a penalty's curvature can leave the loss's Hessian indefinite at a minimum.
    errors = jnp.where(sandwich & jnp.isfinite(robust), robust, errors)
    return support.scatter(errors[:-1], len(coefs)), errors[-1]


def _influences(Z: Array, r: Array, local: Expansion, targets: Array) -> Array:
    """How far leaving each row out moves each of `targets`. Under the weights, ZᵀZ = I."""
    deficit = dot(Z.T, (local.weights - local.curvatures)[:, None] * Z)
    root = inverse_root(jnp.eye(len(deficit), dtype=r.dtype) - deficit)
    leverage = local.weights * jnp.sum(jnp.square(Z), axis=1)
    scores = local.weights * r / jnp.maximum(1 - leverage, 0.05)
    return scores[:, None] * dot(Z, dot(root.T, dot(root, targets)))
