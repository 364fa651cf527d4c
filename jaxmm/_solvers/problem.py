"""The standardised data, and the lanes that are solved on it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmm._core.arrays import counted, dot_transposed, indicator, total, totals
from jaxmm._core.losses import Expansion, Loss
from jaxmm._core.penalties import Penalty
from jaxmm._solvers.basis import Basis


class Problem(NamedTuple):
    """Standardised data. Column 0 of `design` is the intercept's, and 0 without one."""

    design: Array  # (n, k)
    y: Array  # (n,)
    rows: Array  # (n,), False for padding
    rare_rows: Array  # (n,), where a column has a peak, or leaves a value that most rows share
    floor: Array  # a scale this small is rounding error
    trivial: Array  # y is all 0, so there is nothing to iterate on
    coarse: Array  # y has few values
    counts: Array | None  # (n,), the rows' weights, with mean 1
    copies: Array  # how many observations a row of weight 1 stands for
    noise: Array | None  # (n,), what each row of `design` and `y` was divided by; typically 1

    def counted(self, rows: Array) -> Array:
        return counted(rows, self.counts)

    def size(self, rows: Array) -> Array:
        """The number or weight of `rows`, along their last axis, which is kept."""
        return total(indicator(self.counted(rows), self.y))

    def is_half(self, rows: Array) -> Array:
        """Whether `rows` (n,) are at least half of all."""
        part, whole = totals(*(indicator(self.counted(x), self.y) for x in (rows, self.rows)))
        return (2 * part >= whole)[0]

    def weighted(self, x: Array) -> Array:
        """`x` (..., n) times the rows' weights."""
        return x if self.counts is None else x * jnp.broadcast_to(self.counts, x.shape)

    def with_noise(self, x: Array) -> Array:
        """`x` (..., n) in the unit that all rows share."""
        return x if self.noise is None else x * jnp.broadcast_to(self.noise, x.shape)

    def residuals(self, coefs: Array) -> Array:
        fitted = dot_transposed(coefs, self.design)
        return jnp.broadcast_to(self.y, fitted.shape) - fitted


class Task(NamedTuple):
    """An objective, for each fold. Fold 0 holds out nothing."""

    problem: Problem
    basis: Basis
    rows: Array  # (folds, 1, n), what each fold trains on
    loss: Loss
    penalty: Penalty  # its arrays are (folds or 1, 1, k)
    minority: Array  # (n,), rows that the fit is meant to explain although they are extreme
    lam_growth: float = 1.0  # a fold of m rows in n gets λ (m/n)^lam_growth
    all_rows: Array | None = None  # `rows` with those that have no vote

    def among(self, voters: Array) -> "Task":
        """The same task, as if `voters` (n,) were the only rows."""
        problem = self.problem
        n_rows = self.basis.n_rows - problem.size(problem.rows & ~voters)[0]
        return self._replace(
            problem=problem._replace(rows=voters),
            basis=self.basis._replace(n_rows=n_rows),
            rows=self.rows & voters[None, None],
            all_rows=self.rows,
        )

    @property
    def whole(self) -> "Task":
        """The task that `among` was given."""
        if self.all_rows is None:
            return self
        rows = self.all_rows[0, 0]
        return self._replace(
            problem=self.problem._replace(rows=rows),
            basis=self.basis._replace(n_rows=jnp.sum(indicator(rows, self.problem.y))),
            rows=self.all_rows,
            all_rows=None,
        )

    def expand(self, r: Array, scale: Array) -> Expansion:
        return self.loss.expand(r, self.problem.counted(self.rows), scale)

    @property
    def full_penalty(self) -> Penalty:
        """The penalty of fold 0, with arrays (k,)."""
        return jax.tree.map(lambda x: x[0, 0], self.penalty)


def mean_over_folds(x: Array, rows: Array) -> Array:
    """The mean of `x` (folds, ...). Labels that no row bears give folds that do not count."""
    first = jnp.arange(len(rows), dtype=jnp.int32) == 0
    counts = first | jnp.any(rows != rows[:1], axis=(1, 2))
    shares = indicator(counts, x) / jnp.sum(indicator(counts, x))
    return jnp.mean(lax.expand_dims(shares, range(1, x.ndim)) * x) * len(x)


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
