"""What the stages hand to each other: the standardised data, its lanes, and a finished minimum."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxmm._core.arrays import (
    ByLam,
    ByLane,
    ByRow,
    Coefs,
    Counts,
    Design,
    Flag,
    FoldRows,
    Integer,
    LaneCoefs,
    LaneRows,
    Reduced,
    RowMask,
    Scalar,
    Values,
    counted,
    dot_transposed,
    indicator,
    total,
    totals,
)
from jaxmm._core.losses import Expansion, Loss
from jaxmm._core.penalties import Penalty
from jaxmm._engine.basis import Basis
from jaxmm._records.status import Doubt, Status


class Lanes(NamedTuple):
    """One solution for each fold and each λ or start."""

    coefs: LaneCoefs
    # Held-out rows included. Until ADMM converges, these are nearer the solution than X · coefs.
    fitted: LaneRows

    def take(self, index: Int[Array, "... taken"]) -> "Lanes":
        """The lanes `index[fold, :]` of each fold, or the lanes `index[:]` of all."""
        index = jnp.broadcast_to(index, (len(self.coefs), index.shape[-1]))
        return Lanes(*(take_lanes(part, index) for part in self))


def take_lanes(x: Array, index: Int[Array, "folds taken"]) -> Array:
    fold = jnp.arange(len(x), dtype=index.dtype)[:, None]
    return x.at[fold, index].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Problem(NamedTuple):
    """Standardised data. Column 0 of `design` is the intercept's, and 0 without one."""

    design: Design
    y: ByRow
    rows: RowMask  # False for padding
    n_rows: Scalar
    rare_rows: RowMask  # where a column has a peak, or leaves a value that most rows share
    floor: Scalar  # a scale this small is rounding error
    idle: Flag  # nothing is to be solved. In a batch, such a data set must not hold up the others.
    coarse: Flag  # y has few values
    counts: ByRow | None  # the rows' weights, with mean 1
    multiplicity: Scalar  # how many observations a row of weight 1 stands for
    noise: ByRow | None  # what each row of `design` and `y` was divided by; typically 1

    def among(self, rows: RowMask) -> "Problem":
        """The same, as if it had only these of its rows."""
        return self._replace(rows=rows, n_rows=self.n_rows - self.size(self.rows & ~rows)[0])

    def idle_if(self, condition: Flag) -> "Problem":
        return self._replace(idle=self.idle | condition)

    def counted(self, rows: Bool[Array, "*#batch n"]) -> Counts:
        return counted(rows, self.counts)

    def size(self, rows: Bool[Array, "*#batch n"]) -> Reduced:
        """The number or weight of `rows`."""
        return total(indicator(self.counted(rows), self.y))

    def is_half(self, rows: RowMask) -> Flag:
        """Whether `rows` are at least half of all."""
        part, whole = totals(*(indicator(self.counted(x), self.y) for x in (rows, self.rows)))
        return (2 * part >= whole)[0]

    def weighted(self, x: Values) -> Values:
        """`x` times the rows' weights."""
        return x if self.counts is None else x * jnp.broadcast_to(self.counts, x.shape)

    def with_noise(self, x: Values) -> Values:
        """`x` in the unit that all rows share."""
        return x if self.noise is None else x * jnp.broadcast_to(self.noise, x.shape)

    def residuals(self, coefs: Float[Array, "*batch k"]) -> Float[Array, "*batch n"]:
        fitted = dot_transposed(coefs, self.design)
        return jnp.broadcast_to(self.y, fitted.shape) - fitted

    def lanes(self, coefs: LaneCoefs) -> Lanes:
        return Lanes(coefs, dot_transposed(coefs, self.design))

    def residuals_of(self, lanes: Lanes) -> LaneRows:
        return self.y[None, None] - lanes.fitted


class Task(NamedTuple):
    """An objective, for each fold."""

    problem: Problem
    basis: Basis
    rows: FoldRows
    loss: Loss
    penalty: Penalty  # its arrays are (folds or 1, 1, k)
    minority: RowMask  # rows that the fit is meant to explain although they are extreme
    lam_growth: Scalar | float = 1.0  # a fold of m rows in n gets λ (m/n)^lam_growth

    def among(self, rows: RowMask) -> "Task":
        return self._replace(problem=self.problem.among(rows), rows=self.rows & rows[None, None])

    def idle_if(self, condition: Flag) -> "Task":
        return self._replace(problem=self.problem.idle_if(condition))

    def expand(self, r: LaneRows, scale: Scalar | ByLane) -> Expansion:
        return self.loss.expand(r, self.problem.counted(self.rows), scale)

    def fold_lams(self, lams: ByLam) -> ByLane:
        n = self.problem.size(self.rows)
        return lams[None, :, None] * (n / jnp.maximum(n[:1], 1)) ** self.lam_growth

    @property
    def full_penalty(self) -> Penalty:
        """The penalty of fold 0, with arrays (k,)."""
        return jax.tree.map(lambda x: x[0, 0], self.penalty)

    @property
    def fits_any_half(self) -> Flag:
        """Whether there are columns enough to pass through half the rows, whatever they hold."""
        return 2 * self.basis.rank > self.problem.n_rows


def make_task(
    problem: Problem, basis: Basis, loss: Loss, penalty: Penalty, rows: FoldRows | None = None
) -> Task:
    """For a penalty with arrays (k,). Without `rows`, there is only fold 0."""
    rows = problem.rows[None, None] if rows is None else rows
    return Task(problem, basis, rows, loss, for_all_folds(penalty), jnp.zeros_like(problem.rows))


def for_all_folds(penalty: Penalty) -> Penalty:
    return jax.tree.map(lambda x: x[None, None], penalty)


def mean_over_folds(x: Float[Array, "folds ..."], rows: Bool[Array, "folds _ n"]) -> Scalar:
    """The mean of `x`, without the folds that hold out no row because no row has their label."""
    first = jnp.arange(len(rows), dtype=jnp.int32) == 0
    counts = first | jnp.any(rows != rows[:1], axis=(1, 2))
    shares = indicator(counts, x) / jnp.sum(indicator(counts, x))
    return jnp.mean(lax.expand_dims(shares, range(1, x.ndim)) * x) * len(x)


def first_status(*cases: tuple[Array, Status]) -> Integer:
    """The status of the first case that holds, or SUCCESS."""
    status = jnp.int32(Status.SUCCESS)
    for holds, code in reversed(cases):
        status = jnp.where(holds, jnp.int32(code), status)
    return status


def flag(doubt: Doubt, holds: Array) -> Array:
    return jnp.where(holds, jnp.int32(doubt), jnp.int32(0))


class GridPath(NamedTuple):
    """What becomes `Fit.path`."""

    lams: ByLam
    coefs: Float[Array, "lanes k"]
    cv_loss: ByLam
    cv_se: ByLam
    chosen: Integer


class Minimum(NamedTuple):
    coefs: Coefs
    loss: Loss
    lam: Scalar
    scale: Scalar  # at which an MM loss was minimised; for other losses, the one to report
    status: Integer
    n_steps: Integer
    doubts: Integer  # those that the search raised
    path: GridPath | None = None
    held_out: ByRow | None = None  # each row's residual from a fit to the others

    @property
    def exact(self) -> Flag:
        return self.status == int(Status.EXACT_FIT)

    def doubted(self, doubts: Integer) -> "Minimum":
        return self._replace(doubts=self.doubts | doubts)

    def after(self, n_steps: Integer, converged: Flag | bool = True) -> "Minimum":
        """Count in the search that led to it."""
        unsettled = (self.status == 0) & jnp.logical_not(converged)
        status = jnp.where(unsettled, jnp.int32(Status.SEARCH_NOT_CONVERGED), self.status)
        return self._replace(status=status, n_steps=self.n_steps + n_steps)
