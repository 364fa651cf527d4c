"""ADMM steps for a batch of weighted elastic nets, ½ Σ wᵢ rᵢ² + P(β), that share one design.

The splitting is u = Xβ, z = β. Weights enter only the update of u and the penalty only that of
z, so the coupling step is the same for all lanes: four matrix products with the shared basis.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmm._core.arrays import divide, dot, dot_transposed, total
from jaxmm._core.penalties import ElasticNet
from jaxmm._solvers.problem import Basis

# These set the speed of convergence, not its limit. Weights lie in [0, 1].
_ROW_PENALTY = 0.6
_PENALTY_PER_THRESHOLD = 8.0
_PENALTY_PER_EIGENVALUE = 0.15
_MOST_PENALTY_PER_ROW = 20.0
_RELAXATION = 1.6
_ADAPTATION = 0.5


class Iterate(NamedTuple):
    """Primal and dual variables, all (folds, lanes, ·). Row variables are damped."""

    coefs: Array
    coef_duals: Array
    fitted: Array
    row_duals: Array
    boost: Array  # (folds, lanes, 1), a learnt factor on the penalty that ties z to β


def advance(
    basis: Basis,
    y: Array,
    weights: Array,
    penalty: ElasticNet,
    strength: Array,
    scale: Array,
    iterate: Iterate,
    n_steps: int,
    pace: Array,
) -> tuple[Iterate, Array]:
    """Take `n_steps` with the penalty `strength` · P. Also gives each lane's squared movement.

    `pace`, from 0 to 1, is how readily the lanes then adapt their `boost`.
    """
    damping, spectrum = basis.damping[None, None], basis.spectrum[None, None]
    coef_penalty = strength * _felt_stiffness(penalty, scale, iterate.coefs)
    if penalty.selects:  # or the unpenalised columns would freeze as λ grows
        coef_penalty = jnp.minimum(coef_penalty, _MOST_PENALTY_PER_ROW * basis.n_rows)
    coef_penalty = iterate.boost * (coef_penalty + _PENALTY_PER_EIGENVALUE * basis.typical)
    ratio, step = coef_penalty / _ROW_PENALTY, strength / coef_penalty
    inverse = 1 / (spectrum + ratio)
    trust = weights / (weights + _ROW_PENALTY * damping**2)
    target = damping * y[None, None]

    def shrink(a: Array) -> Array:
        z = penalty.prox(jnp.abs(a), step)
        return jnp.where(penalty.allowed, jnp.where(a < 0, -z, z), 0)

    def pull(b: Array) -> Array:
        return b + trust * (target - b)

    def douglas_rachford(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        # ADMM in the form that carries one array a block: the primal plus the scaled dual.
        a, b = state
        mirrored_a, mirrored_b = 2 * shrink(a) - a, 2 * pull(b) - b
        mapped = dot_transposed(mirrored_a, basis.right)
        gap = (dot(mirrored_b, basis.left) - mapped) * inverse
        fitted = dot_transposed(mapped + spectrum * gap, basis.left)
        a += _RELAXATION * (dot(gap, basis.right) + (mirrored_a - a) / 2)
        b += _RELAXATION * (fitted - (mirrored_b + b) / 2)
        return a, b

    a0 = iterate.coefs + iterate.coef_duals / coef_penalty
    b0 = iterate.fitted + iterate.row_duals / _ROW_PENALTY
    a, b = lax.fori_loop(0, n_steps, douglas_rachford, (a0, b0))
    z, u = shrink(a), pull(b)
    primal = total(jnp.square(z - iterate.coefs))
    dual = total(jnp.square(a - a0 - (z - iterate.coefs)))
    movement = total(jnp.square(b - b0)) + ratio * (primal + dual)
    # Convergence is fastest when z and its dual move about equally far.
    imbalance = divide(2 * dual - primal, 2 * dual + primal)
    boost = jnp.clip(iterate.boost * jnp.exp(_ADAPTATION * pace * imbalance), 1e-2, 1e2)
    return Iterate(z, coef_penalty * (a - z), u, _ROW_PENALTY * (b - u), boost), movement


def _felt_stiffness(penalty: ElasticNet, scale: Array, coefs: Array) -> Array:
    """A curvature to match the penalty, averaged over each lane's support."""
    m = jnp.where(penalty.allowed & (penalty.l1 + penalty.l2 != 0), jnp.abs(coefs) + 1e-12, 0)
    stiffness = _PENALTY_PER_THRESHOLD * jnp.maximum(penalty.l1, 0) / scale + 2 * penalty.l2
    return divide(total(m * stiffness), total(m))
