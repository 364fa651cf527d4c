"""One objective on all rows, and its Hessian on the selected columns."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxmm._core.arrays import divide, epsilon, indicator, total
from jaxmm._core.geometry import Groups
from jaxmm._core.losses import Expansion, Loss
from jaxmm._core.penalties import Penalty, may_exceed_rows
from jaxmm._core.shapes import Coefs, ColumnMask, Scalar, Values
from jaxmm._core.support import find_support, solve_dual, solve_primal
from jaxmm._engine.problem.task import Problem


class Objective(NamedTuple):
    """loss(y − Xβ) + λ P(β) on all rows of a problem. The penalty's arrays are (k,)."""

    problem: Problem
    loss: Loss
    scale: Scalar
    penalty: Penalty
    lam: Scalar

    def expand(self, r: Values) -> Expansion:
        rows = self.problem.counted(self.problem.rows)
        return self.loss.expand(r, rows[None] if r.ndim > 1 else rows, self.scale)

    def free(self) -> ColumnMask:
        """The coordinates that neither a penalty nor a bound can hold at 0."""
        ones = jnp.ones_like(self.problem.design[0])
        return (self.lam * self.penalty.value(ones) == 0) & ~self.penalty.geometry.is_bounded(ones)

    def active(self, coefs: Coefs) -> ColumnMask:
        return self.penalty.allowed & ((coefs != 0) | self.free())


class Hessian(NamedTuple):
    """Zᵀ diag(h) Z + diag(`diagonal`), over the loss's curvature."""

    Z: Float[Array, "m k"]
    h: Float[Array, "m"]
    diagonal: Coefs


def with_penalty(
    objective: Objective, coefs: Coefs, strength: Array, loss: Hessian, damping: Array | float
) -> Hessian:
    """Add the penalty's second derivative to that of the `loss`; its convex part at `damping` 1."""
    penalty, geometry = objective.penalty, objective.penalty.geometry
    m = geometry.magnitudes(coefs)
    if geometry.groups is None:
        bend = strength * penalty.curvature(m)
        return loss._replace(diagonal=loss.diagonal + jnp.where(bend < 0, 1 - damping, 1) * bend)
    # A norm curves in every direction but its own, which one more row for each group takes out.
    bend = divide(strength * penalty.slope(m), m)
    radii = _radii(geometry.groups, geometry.signs(coefs), bend, len(loss.Z) + 1)
    relief = jnp.broadcast_to((damping - 1) * (1 - 32 * epsilon(m)), len(radii))
    return Hessian(
        jnp.concatenate([loss.Z, radii]), jnp.append(loss.h, relief), loss.diagonal + bend
    )


def _radii(groups: Groups, signs: Array, bend: Array, most: int) -> Array:
    """One row for each of the first `most` groups that bend: its direction, times √bend."""
    bent = (bend > 0).astype(groups.labels.dtype)  # integers add up alike in any order
    slots = find_support(jnp.zeros_like(bent).at[groups.labels].add(bent) > 0, most)
    members = slots.used[:, None] & (slots.positions[:, None] == groups.labels[None])
    return jnp.where(members, (signs * jnp.sqrt(bend * groups.shares))[None], 0)


def inverse(objective: Objective, hessian: Hessian, active: ColumnMask) -> Callable[[Array], Array]:
    """x ↦ H⁻¹x on the `active` coordinates."""
    n, k = hessian.Z.shape
    solve = solve_dual if may_exceed_rows(objective.penalty) and k > n + 1 else solve_primal
    return lambda x: solve(*hessian, active, x)


def jitter(active: ColumnMask, lengths: Coefs, n: int, damping: Scalar | float) -> Coefs:
    """A little tames collinear columns. At `damping` 1 it outweighs all rounding error."""
    size = jnp.minimum(total(indicator(active, lengths)), n)
    return epsilon(lengths) * (8 + damping * size) * lengths
