"""The standardised data, its one shared factorisation, and the lanes that are solved on it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._core.arrays import divide, dot_transposed
from jaxmm._core.losses import Loss
from jaxmm._core.penalties import Penalty
from jaxmm._core.quantiles import low_median


class Problem(NamedTuple):
    """Standardised data. Column 0 of `design` is the intercept's: constant, or 0 without one."""

    design: Array  # (n, k)
    y: Array  # (n,)
    rows: Array  # (n,), False for padding
    rare_rows: Array  # (n,), where a mostly constant column departs from its constant
    floor: Array  # a scale this small is rounding error
    trivial: Array  # y is all 0, so there is nothing to iterate on

    def residuals(self, coefs: Array) -> Array:
        fitted = dot_transposed(coefs, self.design)
        return jnp.broadcast_to(self.y, fitted.shape) - fitted


class Basis(NamedTuple):
    """diag(`damping`) · design = `left` · `right`, with orthonormal columns in `left`.

    Damping long rows bounds what any one of them, however far out, does to the factorisation.
    The solvers undo it, so it changes their speed and not their answer.
    """

    reach: Array  # (n,), each row's length over the median length
    damping: Array  # (n,)
    left: Array  # (n, min(n, k))
    right: Array  # (min(n, k), k), orthogonal rows
    spectrum: Array  # their squared lengths
    rank: Array  # how many of those stand clear of rounding error
    typical: Array  # and the geometric mean of these
    n_rows: Array


class Task(NamedTuple):
    """An objective, for each fold. Fold 0 holds out nothing."""

    problem: Problem
    basis: Basis
    rows: Array  # (folds, 1, n), what each fold trains on
    loss: Loss
    penalty: Penalty  # its arrays are (folds or 1, 1, k)
    lam_growth: float = 1.0  # a fold of m rows in n gets λ (m/n)^lam_growth

    @property
    def full_penalty(self) -> Penalty:
        """The penalty of fold 0, with arrays (k,)."""
        return jax.tree.map(lambda x: x[0, 0], self.penalty)


def for_all_folds(penalty: Penalty) -> Penalty:
    """A penalty with arrays (k,) as that of a `Task`."""
    return jax.tree.map(lambda x: x[None, None], penalty)


class Lanes(NamedTuple):
    """One solution for each fold and each λ or start."""

    coefs: Array  # (folds, lanes, k)
    residuals: Array  # (folds, lanes, n), held-out rows included

    def take(self, index: Array) -> "Lanes":
        """The lanes `index[fold, :]` of each fold, or the lanes `index[:]` of all."""
        index = jnp.broadcast_to(index, (len(self.coefs), index.shape[-1]))
        return Lanes(*(take_lanes(part, index) for part in self))


def take_lanes(x: Array, index: Array) -> Array:
    fold = jnp.arange(len(x), dtype=index.dtype)[:, None]
    return x.at[fold, index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def factorize(problem: Problem) -> Basis:
    lengths = jnp.linalg.norm(problem.design[:, 1:], axis=1)
    reach = divide(lengths, low_median(lengths, lengths > 0))
    damping = 2 / jnp.maximum(reach, 2)
    damped = damping[:, None] * problem.design
    if damped.shape[0] >= damped.shape[1]:
        left, values, right = jnp.linalg.svd(damped, full_matrices=False)
    else:  # LAPACK is faster on tall matrices
        right, values, left = (x.T for x in jnp.linalg.svd(damped.T, full_matrices=False))
    spectrum = values**2
    live = spectrum > 1e-10 * spectrum[0]
    rank = jnp.sum(live.astype(values.dtype))
    typical = jnp.exp(divide(jnp.sum(jnp.log(jnp.where(live, spectrum, 1))), rank))
    n_rows = jnp.sum(problem.rows.astype(values.dtype))
    return Basis(reach, damping, left, values[:, None] * right, spectrum, rank, typical, n_rows)
