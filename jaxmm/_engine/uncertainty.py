"""How far a fit can be trusted: its standard errors, its leverages and its domain."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxmm._core.arrays import (
    ByColumn,
    ByRow,
    Cells,
    Coefs,
    Flag,
    RowMask,
    Scalar,
    divide,
    dot,
    dot_transposed,
    epsilon,
    extremes,
    indicator,
    pick,
    total,
)
from jaxmm._core.losses import Expansion, MLoss, SLoss
from jaxmm._core.penalties import costs, may_exceed_rows
from jaxmm._core.support import find_support, inverse_root
from jaxmm._engine.constants import REPORTING
from jaxmm._engine.objective import Objective
from jaxmm._engine.standardize import Standardized
from jaxmm._results.domain import N_AXES, N_COLUMNS, ColumnLeverage, Domain, distances

_RIDGE = 1e-5  # over each column's sum of squares; float32 resolves no less
_MOST_OWN = 0.9  # of its own prediction, that a row is taken to make
_LEAST_EIGENVALUE = 1e-6  # over the largest; an axis below it is set by rounding error
_LEAST_DISTANCE = 1e-3  # from the axes, over the scores on the first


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


def column_leverage(
    data: Standardized, coefs: Coefs, weights: ByRow, fitted: ByRow
) -> ColumnLeverage:
    """Held out, a row with the hat value h and the weight w has the leverage h / (1 − w h)."""
    problem, units = data.problem, data.units
    sizes = jnp.append(jnp.full_like(coefs[:1], jnp.inf), jnp.abs(coefs[1:]))  # the intercept first
    sizes, places = lax.top_k(jnp.pad(sizes, (0, N_COLUMNS)), 1 + N_COLUMNS)
    used = sizes > 0
    places = jnp.where(used, places, 1)
    design = jnp.where(used[None], jnp.take(problem.design, places, axis=1, mode="clip"), 0)
    gram = dot(design.T, weights[:, None] * design)
    diagonal = jnp.eye(len(gram), dtype=bool)
    root = inverse_root(jnp.where(diagonal, jnp.where(gram > 0, (1 + _RIDGE) * gram, 1), gram))
    own = total(jnp.square(dot_transposed(design, root)))[:, 0]
    per_unit = pick(jnp.append(units.intercept_column, 1 / units.x_scales), places)
    whitening = jnp.where(used, per_unit * units.noise, 0)[:, None] * root.T
    return ColumnLeverage(
        places[1:] - 1, whitening, own / (1 - jnp.minimum(weights * own, _MOST_OWN)), fitted
    )


def measure_domain(data: Standardized, good: RowMask, anchor: Float[Array, "3 p"]) -> Domain:
    """Where the good training rows lie, for `Fit.outside`."""
    problem, basis, units = lax.stop_gradient((data.problem, data.basis, data.units))
    cells = problem.with_noise(problem.design[:, 1:].T).T
    low, high = (x * units.x_scales for x in _ranges(cells, good))
    value = jnp.abs(lax.stop_gradient(anchor).sum(axis=0) + low)
    rounding = jnp.where(high > low, 0, jnp.maximum(4 * epsilon(low) * value, data.rounding))
    low, high = low - rounding, high + rounding

    # The leading directions of the design, which the solvers have found already. They and the
    # distances depend on X alone, so a batch of responses shares them.
    missing = max(N_AXES - len(basis.spectrum), 0)
    spectrum = jnp.pad(basis.spectrum, (missing, 0))[-N_AXES:]
    right = jnp.pad(basis.right, ((missing, 0), (0, 0)))[-N_AXES:]
    place = jnp.arange(N_AXES, 0, -1, dtype=spectrum.dtype)
    used = (spectrum > _LEAST_EIGENVALUE * spectrum[-1]) & (
        REPORTING.rows_per_axis * place <= problem.n_rows
    )
    gains = jnp.where(used, lax.rsqrt(spectrum), 0)
    axes = right * gains[:, None]
    axes = jnp.where(total(axes**3) < 0, -axes, axes)  # so that rounding cannot flip one
    per_unit = jnp.where(data.live[1:], 1 / units.x_scales, 0)
    offsets = axes[:, 0] * units.intercept_column
    domain = Domain(low, high, per_unit, axes[:, 1:], offsets, gains, gains[:2])

    along, off = distances(jnp, domain, cells)
    # The axes were fitted to these rows, so new rows lie farther from them.
    off *= divide(problem.n_rows, problem.n_rows - jnp.sum(indicator(used, off)))
    off += _LEAST_DISTANCE * jnp.sqrt(divide(spectrum[-1], problem.n_rows))
    farthest = jnp.max(jnp.stack([along, off]), axis=1, where=good[None], initial=0)
    return domain._replace(limits=REPORTING.domain_margin * farthest)


def _ranges(cells: Cells, rows: RowMask) -> tuple[ByColumn, ByColumn]:
    """Each column's least and largest value in `rows`, or 0 if there is none."""
    low, high = extremes(cells, cells, rows[:, None], rows[:, None], axis=0)
    return jnp.where(low <= high, low, 0), jnp.where(low <= high, high, 0)


@jax.custom_jvp
def minimizer(objective: Objective, coefs: Coefs) -> Coefs:
    """`coefs`, which must minimise `objective`, as a differentiable function of it."""
    return coefs


@minimizer.defjvp
def _minimizer_jvp(
    primals: tuple[Objective, Array], tangents: tuple[Any, Any]
) -> tuple[Array, Array]:
    """The gradient g on the support stays 0, so dβ = −(∂g/∂β)⁻¹ ∂g."""
    objective, coefs = primals[0], minimizer(*primals)
    n, k = objective.problem.design.shape
    most = k if may_exceed_rows(objective.penalty) else n + 1
    support = find_support(objective.active(coefs), most)

    def gradient(objective: Objective, selected: Array) -> Array:
        problem = objective.problem._replace(design=support.gather(objective.problem.design))

        def value(b: Array) -> Array:
            loss = objective.expand(problem.residuals(b)).value[0]
            return loss + objective.lam * jnp.sum(costs(objective.penalty, support.scatter(b, k)))

        return jax.grad(value)(selected)

    selected = support.gather(coefs)
    hessian = jax.jacfwd(gradient, argnums=1)(objective, selected)
    diagonal = jnp.diag(hessian)
    hessian += jnp.diag(jnp.where(diagonal == 0, 1, epsilon(coefs) * diagonal))
    _, change = jax.jvp(lambda objective: gradient(objective, selected), (objective,), tangents[:1])
    return coefs, -support.scatter(jnp.linalg.solve(hessian, change), k)
