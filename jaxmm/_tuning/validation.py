"""The robust cross-validation loss."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmm._core import rho, scales
from jaxmm._core.arrays import divide, indicator, totals, weigh
from jaxmm._solvers.problem import Lanes, Task

LOSS_CONSTANT = 3.0
# Training residuals this far below the held-out ones mean that the fit interpolates.
_SATURATION = 0.15
_CLIPPED = 1.5  # scales
_SMALLEST_BATCH = 5  # a smaller fold's mean error is mostly that of its rows


class Scoring(NamedTuple):
    repeats: int
    loss: str
    labelled: bool  # the user chose the folds, so each may be a batch
    m_scale: scales.MScale


class Validation(NamedTuple):
    """One entry for each λ."""

    loss: Array
    standard_error: Array
    scale: Array  # of the out-of-fold residuals
    slack: Array  # the training residuals' size over that at which the fit counts as interpolating

    @property
    def leader(self) -> Array:
        """The index of the λ that predicts best."""
        return lax.argmin(self.loss, 0, jnp.int32)


def held_out(task: Task, residuals: Array, guess: Array, scoring: Scoring) -> tuple[Array, Array]:
    """(lanes, repeats, n): the out-of-fold residuals, without and with what a batch shares.

    Error between batches is not the noise of a row. So where the folds are the user's, the first
    lose the mean amount by which holding a fold out moves its predictions.
    """
    _, n_lanes, n = residuals.shape
    held, full, r = task.rows[:1] & ~task.rows[1:], residuals[:1], residuals[1:]

    def gather(r: Array) -> Array:
        r = jnp.where(held, r, 0).reshape(scoring.repeats, -1, n_lanes, n)
        return r.sum(axis=1).swapaxes(0, 1)

    if not scoring.labelled:
        return (gather(r),) * 2
    weights = weigh(task.problem.counted(held), rho.weight(full / guess, 2 * LOSS_CONSTANT))
    size, weight, moved = totals(indicator(held, r), weights, weights * (r - full))
    return gather(r - jnp.where(size >= _SMALLEST_BATCH, divide(moved, weight), 0)), gather(r)


def first_held_out(task: Task, chosen: Lanes, scoring: Scoring) -> Array:
    """(n,): the first split's out-of-fold residuals of one lane, with what a batch shares."""
    return held_out(task, chosen.residuals, task.problem.floor, scoring)[1][0, 0]


def validate(task: Task, residuals: Array, guess: Array, scoring: Scoring) -> Validation:
    """Score each λ by the `residuals` (folds, lanes, n) that its folds leave on held-out rows."""
    residuals = jnp.where(jnp.isnan(residuals), jnp.inf, residuals)  # or NaN would score as 0
    r, raw = (x.reshape(len(x), -1) for x in held_out(task, residuals, guess, scoring))
    sets = map(task.problem.counted, (task.rows[0], task.minority[None]))
    full, used, minority = (jnp.tile(x, (1, scoring.repeats)) for x in (residuals[0], *sets))
    scale = scales.m_scale(r, used, *scoring.m_scale, guess)
    # An M-scale would overlook the minority, and then the fit would reject it.
    # That of a coarse y was not vetted, and may hold wrong labels.
    most = jnp.where(task.problem.coarse, _CLIPPED * guess, jnp.inf)
    scale = jnp.maximum(scale, jnp.sqrt(scales.mean(jnp.minimum(abs(r), most) ** 2, minority)))
    if scoring.loss == "tau":
        unit, terms = scales.truncated_squares(raw, used)
        own = jnp.zeros_like(terms)
    else:
        # A scale of its own for each λ would add noise to their comparison.
        unit = jnp.maximum(jnp.min(scale), 1e-4 * guess)
        terms, batched, own = (rho.rho(x / unit, LOSS_CONSTANT) for x in (r, raw, full))
        terms = (terms + batched) / 2 if scoring.labelled else terms
    cut = _SATURATION * scale
    n, *sums = totals(
        indicator(used, r),
        *(weigh(used, x) for x in (terms, terms**2, own, jnp.minimum(abs(full), 2 * cut))),
    )
    mean, squares, own_mean, own_size = (divide(x, n) for x in sums)
    error = jnp.sqrt(jnp.maximum(squares - mean**2, 0) / jnp.maximum(n / scoring.repeats - 1, 1))
    # The folds cannot vouch for a fit to all rows that has collapsed where theirs have not.
    mean = jnp.maximum(mean, own_mean)
    if scoring.loss == "tau":
        mean, error = unit * jnp.sqrt(mean), unit * divide(error, 2 * jnp.sqrt(mean))
    return Validation(mean[:, 0], error[:, 0], scale[:, 0], divide(own_size, cut)[:, 0])
