"""Penalties P(β) = Σ Pⱼ(mⱼ), without their factor λ.

Every method maps the magnitudes m, which the `geometry` measures, to one number a coordinate.
Coordinates that are not `allowed` are held at 0 by the solvers, so the weights can stay finite.

In a group, each member's magnitude is the group's root mean square. A Lasso on those magnitudes is
the group Lasso Σ √pₖ ‖βₖ‖₂, and all its formulas hold with `signs` for the sign.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmm._core.arrays import divide, indicator, totals

_BLOCK = 32


class Groups(NamedTuple):
    labels: Array  # from 0, and below k
    order: Array  # the coordinates, sorted by label
    places: Array  # each coordinate's place in that order
    shares: Array  # 1/pₖ
    tilt: Array  # all 1, but it carries the derivative of the columns' scales


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Geometry:
    """Its arrays are shaped as those of its penalty."""

    bounded: Array | None = None  # the coordinates that may not be negative
    groups: Groups | None = None

    def feasible(self, x: Array) -> Array:
        """The nearest point within the bounds."""
        return x if self.bounded is None else jnp.where(self.is_bounded(x) & (x < 0), 0, x)

    def is_bounded(self, x: Array) -> Array:
        return jnp.broadcast_to(False if self.bounded is None else self.bounded, x.shape)

    def sum(self, x: Array) -> Array:
        """For each coordinate, the sum of `x` over its group."""
        if self.groups is None:
            return x
        return lax.platform_dependent(self.groups, x, cpu=sum_in_turn, default=sum_in_blocks)

    def mean(self, x: Array) -> Array:
        if self.groups is None:
            return x
        return self.sum(x) * jnp.broadcast_to(self.groups.shares.reshape(-1), x.shape)

    def magnitudes(self, x: Array) -> Array:
        if self.groups is None:
            return jnp.abs(x)
        squares = self.mean(jnp.square(x * jnp.broadcast_to(self.groups.tilt.reshape(-1), x.shape)))
        return jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)

    def signs(self, x: Array) -> Array:
        return jnp.sign(x) if self.groups is None else divide(x, self.magnitudes(x))

    def growth(self, new: Array, old: Array) -> Array:
        """The change of the magnitudes, without the rounding error of their difference."""
        if self.groups is None:
            return jnp.abs(new) - jnp.abs(old)
        both = self.magnitudes(new) + self.magnitudes(old)
        return divide(self.mean((new - old) * (new + old)), both)

    def shrink(self, x: Array, threshold: Array) -> Array:
        """Soft thresholding: the proximal step of `threshold` times the magnitudes."""
        x = self.feasible(x)
        if self.groups is None:
            return x - jnp.clip(x, -threshold, threshold)
        return x * (1 - jnp.minimum(divide(threshold, self.magnitudes(x)), 1))


def sum_in_turn(groups: Groups, x: Array) -> Array:
    """For a CPU. A GPU would add in the order in which its threads arrive, and so not repeat."""
    labels = groups.labels.reshape(-1)
    return jnp.zeros_like(x).at[..., labels].add(x)[..., labels]


@jax.jit
def sum_in_blocks(groups: Groups, x: Array) -> Array:
    """The same sums in a fixed order, by a few wide kernels. So are those of the derivative."""

    def permuted(x: Array, order: Array) -> Array:
        return x.at[..., order.reshape(-1)].get(unique_indices=True, mode="promise_in_bounds")

    labels = permuted(groups.labels.reshape(-1), groups.order)
    return permuted(_sum_runs(labels, permuted(x, groups.order)), groups.places)


def _sum_runs(labels: Array, x: Array) -> Array:
    """For each entry, the sum over its run of equal `labels`, which are sorted.

    Each block sums its own part of each run. Only its first and last runs can go on into other
    blocks, so their parts make a shorter problem of the same kind.
    """

    def where(condition: Array, a: Array, b: Array | int) -> Array:
        return jnp.where(jnp.expand_dims(condition, range(a.ndim - condition.ndim)), a, b)

    def within(labels: Array, x: Array) -> Array:
        return where(labels[..., None] == labels[..., None, :], x[..., None, :], 0).sum(-1)

    *lanes, k = x.shape
    if k <= _BLOCK:
        return within(labels, x)
    spare = 0, -k % _BLOCK
    labels = jnp.pad(labels, spare, mode="edge").reshape(-1, _BLOCK)
    parts = within(labels, jnp.pad(x, [(0, 0)] * len(lanes) + [spare]).reshape(*lanes, -1, _BLOCK))
    first, last = labels[:, :1], labels[:, -1:]
    ends = jnp.concatenate([parts[..., :1], where(first != last, parts[..., -1:], 0)], axis=-1)
    wholes = _sum_runs(jnp.hstack([first, last]).ravel(), ends.reshape(*lanes, -1))
    of_first, of_last = jnp.split(wholes.reshape(ends.shape), 2, axis=-1)
    sums = where(labels == first, of_first, where(labels == last, of_last, parts))
    return sums.reshape(*lanes, -1)[..., :k]


def design_geometry(column_groups: Array | None, positive: bool, like: Array) -> Geometry:
    """That of the design's columns, of which the intercept's is free and a group of its own."""
    bounded = jnp.arange(len(like) + 1, dtype=jnp.int32) > 0 if positive else None
    if column_groups is None:
        return Geometry(bounded)
    labels = jnp.pad(1 + jnp.searchsorted(jnp.sort(column_groups), column_groups), (1, 0))
    order, ones = jnp.argsort(labels).astype(jnp.int32), jnp.ones(len(labels), like.dtype)
    groups = Groups(labels, order, jnp.argsort(order).astype(jnp.int32), ones, ones)
    return Geometry(bounded, groups._replace(shares=1 / Geometry(groups=groups).sum(ones)))


def _static() -> Any:
    return dataclasses.field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ElasticNet:
    """Pⱼ(m) = l1ⱼ m + l2ⱼ m². The Lasso and ridge are its two ends."""

    l1: Array
    l2: Array
    allowed: Array
    geometry: Geometry
    selects: bool = _static()  # a large λ sets every coefficient to 0
    dense: bool = _static()  # it curves upwards, and so spreads an effect over many columns
    concave: ClassVar[bool] = False

    def value(self, m: Array) -> Array:
        return (self.l1 + self.l2 * m) * m if self.dense else self.l1 * m

    def slope(self, m: Array) -> Array:
        return self.l1 + 2 * self.l2 * m

    def curvature(self, m: Array) -> Array:
        return jnp.broadcast_to(2 * self.l2, m.shape)

    def prox(self, m: Array, step: Array) -> Array:
        """argmin over x ≥ 0 of (x − m)²/2 + step · Pⱼ(x)."""
        shrunk = jnp.maximum(m - step * self.l1, 0)
        return shrunk / (1 + 2 * step * self.l2) if self.dense else shrunk

    def as_elastic_net(self, m: Array) -> "ElasticNet":
        return self


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bridge:
    """Pⱼ(m) = weightⱼ m^q."""

    weights: Array
    allowed: Array
    geometry: Geometry
    q: Array  # as data, so that one traced search serves a concave bridge and its Lasso
    dense: bool = _static()  # q > 1

    @property
    def selects(self) -> bool:
        return not self.dense

    @property
    def concave(self) -> bool:
        return not self.dense

    def value(self, m: Array) -> Array:
        return self.weights * _power(m, self.q)

    def slope(self, m: Array) -> Array:
        return self.weights * self.q * _power(m, self.q - 1)

    def curvature(self, m: Array) -> Array:
        return self.weights * self.q * (self.q - 1) * _power(m, self.q - 2)

    def prox(self, m: Array, step: Array) -> Array:
        """argmin over x ≥ 0 of (x − m)²/2 + step · Pⱼ(x); the global one when q < 1."""
        q, strength = self.q, step * self.weights
        penalised = strength > 0
        strength = jnp.where(penalised, strength, 1)
        if self.concave:
            jump = (2 * strength * (1 - q)) ** (1 / (2 - q))
            nonzero = m > jump * (2 - q) / (2 - 2 * q)
        else:
            nonzero = m > 0
        # In u = log x, log(x + strength·q·x^(q−1)) is convex, so Newton's steps from above descend
        # to its largest root without overshooting.
        log_m, log_slope = jnp.log(jnp.where(nonzero, m, 1)), jnp.log(strength * q)

        def newton(_: Array, u: Array) -> Array:
            log_sum = jnp.logaddexp(u, log_slope + (q - 1) * u)
            share = jnp.exp(u - log_sum)
            return jnp.where(nonzero, u - (log_sum - log_m) / (share + (q - 1) * (1 - share)), u)

        root = jnp.exp(lax.fori_loop(0, 12, newton, log_m))
        # One step on x itself recovers the digits that the logarithms lost.
        shrinkage = strength * q * _power(root, q - 1)
        root -= root * (root + shrinkage - m) / jnp.where(root > 0, root + (q - 1) * shrinkage, 1)
        return jnp.where(penalised, jnp.where(nonzero, jnp.maximum(root, 0), 0), m)

    def as_elastic_net(self, m: Array) -> ElasticNet:
        """The elastic net that matches this penalty around `m`.

        For q < 1 it is the tangent, which lies above the penalty, and is vertical at 0.
        """
        if self.concave:
            allowed = self.allowed & ((m > 0) | (self.weights == 0) | (self.q == 1))
            return lasso(self.slope(m), allowed, self.geometry)
        m = jnp.maximum(m, 1e-4 * jnp.max(m, axis=-1, keepdims=True) + 1e-8)
        slope = self.slope(m)
        l1, l2 = (2 - self.q) * slope, (self.q - 1) * slope / (2 * m)
        return ElasticNet(l1, l2, self.allowed, self.geometry, selects=False, dense=True)


Penalty = ElasticNet | Bridge


def lasso(weights: Array, allowed: Array, geometry: Geometry) -> ElasticNet:
    return ElasticNet(
        weights, jnp.zeros_like(weights), allowed, geometry, selects=True, dense=False
    )


def bridge(weights: Array, allowed: Array, geometry: Geometry, q: float) -> Penalty:
    """Σ weightⱼ mⱼ^q, in closed form where there is one."""
    if q == 1:
        return lasso(weights, allowed, geometry)
    if q == 2:
        nothing = jnp.zeros_like(weights)
        return ElasticNet(nothing, weights, allowed, geometry, selects=False, dense=True)
    return Bridge(weights, allowed, geometry, jnp.full_like(weights, q), dense=q > 1)


def in_form_of(penalty: Penalty, lasso: Penalty) -> Penalty:
    """The `lasso`, as a pytree of the same kind as a `penalty` that selects."""
    if not penalty.concave:
        return lasso
    assert isinstance(lasso, ElasticNet)
    return Bridge(lasso.l1, lasso.allowed, lasso.geometry, jnp.ones_like(lasso.l1), dense=False)


def costs(penalty: Penalty, coefs: Array) -> Array:
    """Each coordinate's part of P(`coefs`)."""
    return penalty.value(penalty.geometry.magnitudes(coefs))


def may_exceed_rows(penalty: Penalty) -> bool:
    """Whether a solution can have more non-zeros than there are rows."""
    return penalty.dense or penalty.geometry.groups is not None


def typical_cost(penalty: Penalty, m: Array | float) -> Array:
    """The geometric mean of Pⱼ(m) over the penalised coordinates; 1 if there is none."""
    dtype = jax.tree.leaves(penalty)[0].dtype
    cost = jnp.where(penalty.allowed, penalty.value(jnp.full(penalty.allowed.shape, m, dtype)), 0)
    logs, size = totals(jnp.log(jnp.where(cost > 0, cost, 1)), indicator(cost > 0, cost))
    return jnp.exp(logs / jnp.maximum(size, 1))[0]


def _power(m: Array, exponent: Array) -> Array:
    """m^exponent, with 0 for 1/0. A NaN stays one, or a failed fit would pass for the cheapest."""
    zero = m <= 1e-30
    power = jnp.exp(exponent * jnp.log(jnp.where(zero, 1, m)))
    return jnp.where(zero & (exponent != 0), 0, power)
