"""ADMM for a batch of weighted elastic nets, ½ Σ wᵢ (yᵢ − xᵢβ)² + P(β), that share one design.

The splitting is z = β, u = Xβ, as in Parikh and Boyd's graph form (2014). The weights enter only
the update of u and the penalty only that of z, so all lanes share the step that couples them.
With X = LR, for orthonormal columns in L and RRᵀ = diag(v), the pair (z, u) is projected onto

    (z + Rᵀg, L(Rz + vg)),   where g = (Lᵀu − Rz) / (v + ρ_z/ρ_u).

L and R may hold only the leading directions. The rest of X, its tail E, is then held at the
coefficients β₀ from which a call sets out. It adds Eβ₀ to u, and to the update of z its score and
a term ½‖E‖²‖z − β₀‖² that bounds its curvature. That is a proximal gradient step on E, so the
fixed point stays the solution.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmm._core.arrays import (
    ByLane,
    ByRow,
    LaneCoefs,
    LaneRows,
    Scalar,
    divide,
    dot,
    dot_transposed,
    total,
    totals,
)
from jaxmm._core.penalties import ElasticNet
from jaxmm._engine.basis import Factors
from jaxmm._engine.constants import SOLVER
from jaxmm._engine.problem import Lanes


class Iterate(NamedTuple):
    lanes: Lanes  # z and u
    coef_duals: LaneCoefs  # at the solution, the columns' scores Xᵀw(y − u), less the tail's part
    row_duals: LaneRows  # and the rows', w(y − u)


class Subproblem(NamedTuple):
    """½ Σ `weights` (y − Xβ)² + `strength` · `penalty`."""

    y: ByRow
    weights: LaneRows
    penalty: ElasticNet
    strength: ByLane


class Moves(NamedTuple):
    squares: ByLane  # how far the fitted values have moved, or would if the rows had their way
    imbalance: ByLane  # from −1, if only z has moved, to 1, if only its dual variable has


def init(lanes: Lanes) -> Iterate:
    return Iterate(lanes, jnp.zeros_like(lanes.coefs), jnp.zeros_like(lanes.fitted))


def advance(
    factors: Factors, subproblem: Subproblem, iterate: Iterate, rho: ByLane, n_steps: int
) -> tuple[Iterate, Moves]:
    """Take `n_steps` with ρ_z = `rho`."""
    y, weights, penalty, strength = subproblem
    (coefs, fitted), coef_duals, row_duals = iterate
    shortening, spectrum = factors.row_factors[None, None], factors.spectrum[None, None]
    row_penalty = SOLVER.row_penalty * jnp.square(shortening)
    ratio, step = rho / SOLVER.row_penalty, strength / rho
    inverse = SOLVER.relaxation / (spectrum + ratio)
    threshold = jnp.where(penalty.allowed, step * penalty.l1, jnp.inf)
    ridge = 2 * step * penalty.l2 if penalty.dense else None
    target, shift, held = y[None, None], None, jnp.zeros_like(step)
    if factors.tail is not None:
        held = dot_transposed(coefs, factors.tail)
        shift = (factors.tail_bound * coefs + dot(row_duals, factors.tail)) / rho
        ridge = factors.tail_bound / rho + (0 if ridge is None else ridge)
        target, fitted = target - held, fitted - held
    target, trust = shortening * target, weights / (weights + row_penalty)
    retained = None if ridge is None else 1 / (1 + ridge)

    def with_prox_steps(z: Array, u: Array) -> tuple[Array, ...]:
        shrunk = penalty.geometry.shrink(z if shift is None else z + shift, threshold)
        return z, u, (shrunk if retained is None else retained * shrunk) - z, trust * (target - u)

    def douglas_rachford(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        # Here z and u are the primal variables plus the scaled duals, which dz and du take off.
        (z, u, dz, du), relaxation = state, SOLVER.relaxation
        along = factors.coordinates(z + 2 * dz)
        gap = (dot(u + 2 * du, factors.left) - along) * inverse
        projected = dot_transposed(relaxation * along + spectrum * gap, factors.left)
        z += relaxation * dz + factors.combination(gap)
        return with_prox_steps(z, u - relaxation * (u + du) + projected)

    first = coefs + coef_duals / rho, shortening * (fitted - row_duals / row_penalty)
    z, u, dz, du = lax.fori_loop(0, n_steps, douglas_rachford, with_prox_steps(*first))
    lanes = Lanes(z + dz, (u + du) / shortening + held)
    moved = lanes.coefs - coefs
    primal, dual = totals(jnp.square(moved), 2 * jnp.square(z - first[0] - moved))
    squares = total(jnp.square(u - first[1])) + factors.tail_bound * primal
    moves = Moves(squares, divide(dual - primal, dual + primal))
    return Iterate(lanes, -rho * dz, SOLVER.row_penalty * shortening * du), moves


def coef_penalty(
    subproblem: Subproblem, coefs: LaneCoefs, scale: ByLane, n_rows: Scalar, eigenvalue: Scalar
) -> ByLane:
    """A first ρ_z. ADMM is quickest when z and its dual variable, over ρ_z, are about equally long.

    On collinear spectra β is hundreds of times longer than the noise would make it.
    """
    _, _, penalty, strength = subproblem
    m = jnp.where(penalty.allowed & (penalty.l1 + penalty.l2 != 0), jnp.abs(coefs) + 1e-12, 0)
    l1, l2, size, squares = totals(m * jnp.maximum(penalty.l1, 0), m * penalty.l2, m, m * m)
    length = jnp.sqrt(squares) + scale * lax.rsqrt(jnp.maximum(n_rows, 1))
    rho = strength * divide(SOLVER.dual_length * l1 / length + 2 * l2, size)
    if penalty.selects:
        rho = jnp.minimum(rho, SOLVER.most_coef_penalty * n_rows)
    if penalty.geometry.bounded is not None:  # a bound resists at least the noise in a score
        rho += SOLVER.dual_length * scale * jnp.sqrt(n_rows) / length
    return rho + SOLVER.least_coef_penalty * eigenvalue
