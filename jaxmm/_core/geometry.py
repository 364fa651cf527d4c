"""How a penalty measures coefficients: alone or in groups, and with or without a bound at 0.

In a group, each member's magnitude is the group's root mean square. A Lasso on those magnitudes is
the group Lasso Σ √pₖ ‖βₖ‖₂, and all its formulas hold with `signs` for the sign.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmm._core.arrays import divide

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
