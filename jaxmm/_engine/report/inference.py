"""Standard errors, from the sandwich or from the paper's covariance s² a(ψ)/b(ψ)² V⁻¹/n."""

import jax.numpy as jnp
from jax import Array

from jaxmm._core.arrays import divide, dot, epsilon, total
from jaxmm._core.losses import Expansion, MLoss, SLoss
from jaxmm._core.shapes import ByRow, Coefs, Flag, Scalar
from jaxmm._core.support import find_support, inverse_root
from jaxmm._engine.problem.objective import Objective
from jaxmm._engine.report.constants import REPORTING


def standard_errors(
    objective: Objective, coefs: Coefs, r: ByRow, local: Expansion, contrast: Coefs, sandwich: Flag
) -> tuple[Coefs, Scalar]:
    """Those of `coefs`, 0 off the support, and that of `contrast` · `coefs`.

    V is the weighted mean of xxᵀ over the selected columns, so that a rejected leverage point
    cannot make the estimate look precise.
    """
    problem = objective.problem
    active = objective.active(coefs)
    support = find_support(active, len(r) + 1)
    n, size = problem.size(problem.rows)[0] * problem.multiplicity, jnp.sum(active.astype(r.dtype))
    # A row stands for `repeats` observations, each of which has its own score and leverage.
    repeats = problem.weighted(jnp.ones_like(r)) * problem.multiplicity
    local = local._replace(
        weights=local.weights * problem.multiplicity,
        psi_primes=local.psi_primes * problem.multiplicity,
    )
    columns = support.gather(problem.design)
    gram = dot(columns.T, local.weights[:, None] * columns)
    # Collinear columns get very large standard errors, not NaN.
    jitter = jnp.where(support.used, 30 * epsilon(r) * jnp.diag(gram) + 1e-12, 1)
    root = inverse_root(gram + jnp.diag(jitter))
    targets = jnp.column_stack([root, dot(root, support.gather(contrast))])
    # s² a/b² = mean((w r)²) / mean(ψ′)², and V⁻¹/n = gram⁻¹ mean(w).
    spread = jnp.sqrt(jnp.sum((local.weights * r) ** 2 / repeats) * jnp.sum(local.weights))
    factor = divide(spread, jnp.abs(jnp.sum(local.psi_primes))) / jnp.sqrt(
        jnp.maximum(n - size, 1) / n
    )
    errors = factor * jnp.linalg.norm(targets, axis=0)

    unseen = factor * jnp.sqrt(jitter)[:, None] * dot(root.T, targets)  # what no row determines
    Z = dot(columns, root.T)
    influences = _influences(Z, local, targets)
    leverage = local.weights / repeats * jnp.sum(jnp.square(Z), axis=1)
    scores = local.weights * r / jnp.sqrt(repeats * jnp.maximum(1 - leverage, 0.05))
    robust = _widened(
        jnp.linalg.norm(scores[None] * influences, axis=1), influences, objective, r, local
    )
    robust = jnp.hypot(robust, jnp.linalg.norm(unseen, axis=0))
    # Only a penalty's curvature can leave the loss's Hessian indefinite at a minimum.
    errors = jnp.where(sandwich & jnp.isfinite(robust), robust, errors)
    return support.scatter(errors[:-1], len(coefs)), errors[-1]


def _influences(Z: Array, local: Expansion, targets: Array) -> Array:
    """(targets, n): how far a unit of each row's score moves each. Under the weights, ZᵀZ = I."""
    deficit = dot(Z.T, (local.weights - local.psi_primes)[:, None] * Z)
    root = inverse_root(jnp.eye(len(deficit), dtype=Z.dtype) - deficit)
    return dot(Z, dot(root.T, dot(root, targets))).T


def _widened(
    errors: Array, influences: Array, objective: Objective, r: Array, local: Expansion
) -> Array:
    """`errors` for the loss's mean curvature over two of them, on the flatter side of the fit.

    A redescending loss curves most at its minimum, and far more so when the noise is uneven.
    """
    loss, problem = objective.loss, objective.problem
    assert isinstance(loss, MLoss | SLoss)
    steps = jnp.stack([-2 * errors, 2 * errors])
    directions = divide(influences, total(local.psi_primes[None] * jnp.square(influences)))
    moved = r[None, None] + steps[..., None] * directions[None]
    rows = problem.counted(problem.rows)[None, None]
    weights = MLoss(loss.c, loss.family).expand(moved, rows, local.scale[None, None]).weights
    gains = weights * problem.multiplicity * moved - (local.weights * r)[None, None]
    flatness = jnp.min(divide(total(influences[None] * gains)[..., 0], steps), axis=0)
    return errors / jnp.clip(flatness, 1 / REPORTING.most_widening, 1)
