"""One grid of λ, solved in every fold and cross-validated."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxmm._core import rho, scales
from jaxmm._core.arrays import (
    ByLam,
    Flag,
    Integer,
    LaneRows,
    RowMask,
    Scalar,
    divide,
    indicator,
    totals,
    weigh,
)
from jaxmm._core.scales import NORMAL_QUARTILE, count, low_median
from jaxmm._engine.constants import SHARED, TUNING
from jaxmm._engine.descent import descend_screened
from jaxmm._engine.problem import Lanes, Task
from jaxmm._records.request import Controls, Settings


class Validation(NamedTuple):
    loss: ByLam
    standard_error: ByLam
    scale: ByLam  # of the out-of-fold residuals
    headroom: ByLam  # the training residuals' size over that at which a fit interpolates; up to 2

    @property
    def leader(self) -> Integer:
        """The index of the λ that predicts best."""
        return lax.argmin(self.loss, 0, jnp.int32)

    @property
    def saturated(self) -> Bool[Array, "lanes"]:
        """The lanes that interpolate. The first two are always left to choose from."""
        return (self.headroom < 1) & (jnp.arange(len(self.loss), dtype=jnp.int32) > 1)

    @property
    def ends_too_soon(self) -> Flag:
        """Whether the loss still falls at the end of an automatic grid, short of interpolating."""
        last, before = jnp.min(self.loss[-2:]), self.loss[max(len(self.loss) - 4, 0)]
        gaining = before - last > TUNING.still_gaining * self.standard_error[-1]
        return gaining & (last <= jnp.min(self.loss)) & (self.headroom[-1] >= 1)


class HeldOut(NamedTuple):
    """Out-of-fold residuals. Error between batches is not the noise of a row."""

    own: Float[Array, "lanes repeats n"]  # less what holding out a batch moves all its rows by
    raw: Float[Array, "lanes repeats n"]


def held_out(task: Task, residuals: LaneRows, guess: Scalar, settings: Settings) -> HeldOut:
    """Each row's residual from the fold that holds it out.

    If the folds are batches, a fit without one may miss all its rows by an offset. That is
    estimated from the rows that the full fit explains at the scale `guess`.
    """
    _, n_lanes, n = residuals.shape
    held, full, r = task.rows[:1] & ~task.rows[1:], residuals[:1], residuals[1:]

    def gather(r: Array) -> Array:
        r = jnp.where(held, r, 0).reshape(settings.repeats, -1, n_lanes, n)
        return r.sum(axis=1).swapaxes(0, 1)

    raw = gather(r)
    if not settings.batches:
        return HeldOut(raw, raw)
    weights = weigh(task.problem.counted(held), rho.weight(full / guess, 2 * TUNING.loss_constant))
    size, weight, moved = totals(indicator(held, r), weights, weights * (r - full))
    shift = jnp.where(size >= SHARED.fewest_held_out - 1, divide(moved, weight), 0)
    return HeldOut(gather(r - shift), raw)


def validate(
    task: Task, lanes: Lanes, guess: Scalar, settings: Settings, equation: scales.MScale
) -> Validation:
    """Score each λ by mean ρ(r/s) over the out-of-fold residuals r, at the least M-scale s of any.

    A scale of its own for each λ, as in the τ-scale, adds noise to their comparison.
    """
    residuals, repeats = task.problem.residuals_of(lanes), settings.repeats
    residuals = jnp.where(jnp.isnan(residuals), jnp.inf, residuals)  # or NaN would score as 0
    r, raw = (x.reshape(len(x), -1) for x in held_out(task, residuals, guess, settings))
    sets = map(task.problem.counted, (task.rows[0], task.minority[None]))
    full, used, minority = (jnp.tile(x, (1, repeats)) for x in (residuals[0], *sets))
    scale = scales.m_scale(r, used, *equation, guess)
    cut = TUNING.saturation * scale
    # An M-scale would overlook the minority, and then the fit would reject it.
    most = jnp.where(task.problem.coarse, TUNING.coarse_clip * guess, jnp.inf)
    scale = jnp.maximum(scale, jnp.sqrt(scales.mean(jnp.minimum(abs(r), most) ** 2, minority)))
    if settings.cv_loss == "tau":
        unit, terms = scales.truncated_squares(raw, used)
    else:
        unit = jnp.maximum(jnp.min(scale), 1e-4 * guess)
        # Under one bound for all rows, giving up the minority would cost too little.
        ones = jnp.ones_like(minority, r.dtype)
        reach = jnp.where(minority.astype(bool), TUNING.minority_reach, ones)
        terms = reach**2 * rho.rho(r / (reach * unit), TUNING.loss_constant)
        if settings.batches:
            terms = (terms + reach**2 * rho.rho(raw / (reach * unit), TUNING.loss_constant)) / 2
    n, *sums = totals(
        indicator(used, r),
        *(weigh(used, x) for x in (terms, terms**2, jnp.minimum(abs(full), 2 * cut))),
    )
    mean, squares, own_size = (divide(x, n) for x in sums)
    error = jnp.sqrt(jnp.maximum(squares - mean**2, 0) / jnp.maximum(n / repeats - 1, 1))
    if settings.cv_loss == "tau":
        mean, error = unit * jnp.sqrt(mean), unit * divide(error, 2 * jnp.sqrt(mean))
    return Validation(mean[:, 0], error[:, 0], scale[:, 0], divide(own_size, cut)[:, 0])


class Sweep(NamedTuple):
    """The solutions along a grid, and how well they predict."""

    lams: ByLam
    lanes: Lanes
    validation: Validation
    scale: Scalar  # the one they were solved at
    n_steps: Integer
    converged: Flag
    absorbed: RowMask | None = None  # rows that a search passed through, and missed far out of fold

    @property
    def least_scale(self) -> Scalar:
        """Out of fold, at any λ."""
        return jnp.min(self.validation.scale)


def sweep(
    task: Task, lams: ByLam, scale: Scalar, starts: Lanes, settings: Settings, controls: Controls
) -> Sweep:
    found = descend_screened(task, task.fold_lams(lams), scale, starts, controls)
    validation = validate(task, found.lanes, scale, settings, controls.m_scale)
    return Sweep(lams, found.lanes, validation, scale, found.n_steps, found.converged)


def unswept(starts: Lanes, scale: Scalar) -> Sweep:
    """What a loop over sweeps begins with."""
    zeros = jnp.zeros(starts.coefs.shape[1], scale.dtype)
    unscored = Validation(zeros, zeros, zeros + scale, zeros)
    no_rows = jnp.zeros(starts.fitted.shape[-1], bool)
    return Sweep(zeros, starts, unscored, scale, jnp.int32(0), jnp.array(True), no_rows)


class Absorbed(NamedTuple):
    misleading: RowMask  # far enough out to spoil a fold, so the search is tried without them
    gross: RowMask  # far enough to be wrong, so the polish begins without them in any case


def absorbed_rows(task: Task, found: Sweep, settings: Settings) -> Absorbed:
    """The rows that some fold passes through at the best λ, and that are rejected out of fold.

    A fit that passes through a wrong response spreads that error over the rows that it holds out.
    The scale then comes out several times too large, and λ is chosen for the wrong data.
    """
    problem = task.problem
    r = problem.residuals_of(found.lanes.take(found.validation.leader[None]))
    limit = SHARED.rejection * jnp.maximum(found.scale, found.least_scale)
    closest = jnp.min(jnp.abs(r), axis=(0, 1), where=task.rows, initial=jnp.inf)
    absorbed = problem.rows & (2 * closest <= limit)
    # A fold that misses most of its rows has failed itself.
    held = task.rows[0] & ~task.rows[1:, 0] & absorbed[None]
    spread = low_median(jnp.abs(r[1:, 0]), held) / NORMAL_QUARTILE
    spread = jnp.where(count(held) > SHARED.fewest_held_out, spread, 0)
    spread = jnp.max(jnp.where(task.rows[1:, 0], 0, spread), axis=0)

    missed = jnp.mean(jnp.abs(held_out(task, r, found.scale, settings).own[0]), axis=0)
    absorbed &= missed > jnp.maximum(limit, SHARED.rejection * spread)
    # The rows of a rare dummy are missed by right, whenever one fold holds them all.
    absorbed &= ~(problem.rare_rows | task.minority)
    bars = jnp.sqrt(TUNING.misleading * problem.n_rows), TUNING.gross
    return Absorbed(*(absorbed & (missed > bar * found.least_scale) for bar in bars))
