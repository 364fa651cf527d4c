"""The choice between a robust fit and a rival that keeps the rows which it rejects.

Rejected rows may be bad, or a valid minority: the high end of a skewed response, or the samples
above a detection limit. A rival shows that they are valid by predicting them out of fold better
than any account of them as bad rows does. Bad rows have one of these accounts:

    wrong responses     the robust fit predicts them as well as anything can
    wrong cells         a constant does
    a cluster, a batch  the robust fit does, but for one offset

With a the least error of these accounts, and e the rival's, it gains G = Σ a² − e² on the minority.
It costs the majority C, the rise in their sum of squares. A fit that cannot tell the two groups
apart still gains about 2C, by drifting towards the minority. So G must be clearly above that, and
must come from one end of y: bad leverage points with a slope of their own lie at both.

A rival that costs the majority nothing needs no such proof. So a dummy with a large effect is kept,
although its rows are one offset.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool

from jaxmm._core import rho, scales
from jaxmm._core.arrays import divide, either, pick, totals, weigh
from jaxmm._core.quantiles import count, low_median
from jaxmm._core.shapes import ByRow, Flag, RowMask, Scalar, Values
from jaxmm._engine.problem.constants import SHARED
from jaxmm._engine.problem.task import Lanes, Problem, Task
from jaxmm._engine.tune.constants import TUNING
from jaxmm._engine.tune.sweep import Sweep
from jaxmm._engine.tune.validation import held_out
from jaxmm._records.request import Controls, Settings

_FAR = 1e15  # scales. The squares of such errors can still be added up in single precision.


class Verdict(NamedTuple):
    minority: RowMask  # the rejected rows that the other fit explains
    is_rival: Flag  # it gains more on them than the majority loses, and more than by chance
    harmless: Flag  # it predicts the majority as well, to within a standard error
    plausible: Flag  # it is a rival even if they are allowed one offset
    valid: Flag  # it shows that they are the valid end of the responses
    scale: Scalar  # at which it keeps the minority

    def wins(self, controls: Controls) -> Flag:
        accepted = self.is_rival & (self.harmless | controls.most_rows)
        return accepted | (self.valid & controls.valid_rows)


class Errors(NamedTuple):
    fitted: Values
    predicted: Values  # out of fold, or the fitted ones if they are larger


def errors_of(task: Task, lanes: Lanes, guess: Scalar, settings: Settings) -> Errors:
    residuals = task.problem.residuals_of(lanes)
    r, fitted = held_out(task, residuals, guess, settings).own, residuals[0]
    size = jnp.maximum(jnp.mean(jnp.abs(r), axis=1), jnp.abs(fitted))
    return Errors(fitted, jnp.where(fitted < 0, -size, size))


def judge(
    problem: Problem,
    robust: Errors,
    scale: Scalar,
    other: ByRow,
    other_scale: Scalar | float = 0.0,
    *,
    fewest: int,
) -> Verdict:
    """Compare a `robust` fit with the errors of an `other`, which may have a scale of its own."""
    y, miss, theirs, fitted = (
        jnp.clip(x / scale, -_FAR, _FAR)
        for x in (problem.y, robust.predicted, other, robust.fitted)
    )
    own, theirs, limit = jnp.abs(miss), jnp.abs(theirs), SHARED.rejection
    majority, rejected = problem.rows & (own <= limit), problem.rows & (jnp.abs(fitted) > limit)
    # A row amid the responses is explained by any fit that shrinks, so it must beat a constant too.
    constant = jnp.maximum(jnp.abs(y), limit)
    minority = rejected & (theirs < TUNING.explained * jnp.minimum(own, constant))
    kept = minority | (rejected & (theirs < limit * other_scale / scale))
    # Near misses count too, explained or not. Far rows that neither fit keeps are simply bad.
    contested = minority | (problem.rows & ~majority & (own < TUNING.near_miss))
    # Where most responses were recorded as one value, the gap is the recording's.
    tied = (scale <= problem.floor) & jnp.all(jnp.abs(y) <= limit, where=majority)
    offset = jnp.where(tied, 0, _offset(problem, miss, kept))
    as_they_are = jnp.minimum(own, jnp.maximum(constant, TUNING.near_miss))
    as_bad_rows = jnp.minimum(jnp.abs(miss - offset), constant)

    def sums(rows: RowMask, *terms: ByRow) -> list[Scalar]:
        return [x[0] for x in totals(*(weigh(problem.counted(rows), x) for x in terms))]

    ones = jnp.ones_like(own)
    own_loss, their_loss = (rho.rho(x, TUNING.loss_constant) for x in (own, theirs))
    of_majority = theirs**2 - own**2, (theirs - own) ** 2, own_loss, own_loss**2, their_loss
    n, cost, moved, loss, squares, other_loss = sums(majority, ones, *of_majority)

    def gains(rows: RowMask, before: ByRow, price: float) -> Flag:
        before, after = sums(rows, before**2, theirs**2)
        # Moving each prediction at random, as far as the majority's move, gains this much or less.
        luck = 2 * TUNING.beyond_chance * jnp.sqrt(before) * jnp.sqrt(divide(moved, n))
        return before - after > price * jnp.maximum(cost, 0) + luck

    is_rival = (count(minority)[0] >= fewest) & gains(contested, as_they_are, 1)
    harmless = other_loss - loss <= jnp.sqrt(jnp.maximum(squares - divide(loss**2, n), 0))
    enough = count(kept)[0] > fewest  # the offset takes up one of them
    plausible = is_rival & enough & gains(kept, as_bad_rows, 1)
    one_end = _at_one_end(problem, kept, as_bad_rows**2 - theirs**2)
    valid = enough & one_end & gains(kept, as_bad_rows, TUNING.price)
    left = scales.mean(theirs**2, problem.counted(minority))[0]
    keeping = scale * jnp.sqrt(jnp.maximum(left, 1))
    return Verdict(minority, is_rival, harmless, plausible, valid, keeping)


def _offset(problem: Problem, miss: ByRow, rows: RowMask) -> Scalar:
    """The mean miss of `rows`, in scales, if a gap parts them from the rows that are kept; or 0.

    The tail of a skewed response has no gap: its misses begin where rejection does.
    """
    counts, size = problem.counted(rows), count(rows)[0].astype(miss.dtype)
    mean = scales.mean(miss, counts)[0]
    variance = scales.mean(jnp.square(miss - mean), counts)[0] * divide(size, size - 1)
    # About the half-width of a 95% prediction interval, which is wide if the rows are few.
    nearest = jnp.abs(mean) - 2 * divide(size + 1, size - 1) * jnp.sqrt(variance)
    return jnp.where(nearest > SHARED.rejection / 2, mean, 0)


def _at_one_end(problem: Problem, rows: RowMask, amounts: ByRow) -> Flag:
    """Whether nearly all the positive `amounts` of `rows` lie to one side of the median of y."""
    amounts = weigh(problem.counted(rows), jnp.maximum(amounts, 0))
    net, gross = totals(amounts * jnp.sign(problem.y), amounts)
    return (jnp.abs(net) > TUNING.one_sided * gross)[0]


def loses_rows(task: Task, found: Sweep, scale: Scalar, settings: Settings) -> Bool[Array, "lanes"]:
    """For each λ, whether its fit rejects rows that make the best λ its rival.

    One row is enough. Of a small minority, those that share a fold often cannot be predicted, so
    for the rows of a rare dummy it is enough that the best λ fits them.
    """
    errors = errors_of(task, found.lanes, found.scale, settings)
    best = pick(jnp.where(task.problem.rare_rows[None], *errors), found.validation.leader)
    return jax.vmap(lambda own: judge(task.problem, own, scale, best, fewest=1).is_rival)(errors)


class Misses(NamedTuple):
    """The rejected rows that are not far out, and that a wider scale would keep."""

    near: RowMask
    reach: Scalar  # that scale
    many: Flag
    are_noise: Flag  # the fit is exact only because of how y was recorded
    on_fit: RowMask


def misses(problem: Problem, r: ByRow, scale: Scalar, flat: Flag, controls: Controls) -> Misses:
    """Those of a fit that has the residuals `r`, and is `flat` if it predicts like a constant.

    The scale of a flat fit is no measure of what is near, and that of an exact one is 0. Most rows
    can lie exactly on a poor fit if y has few values, or is piled up at one end of its range. The
    measure is then the typical miss.
    """
    limit = jnp.maximum(SHARED.exact_margin**2 * problem.floor, SHARED.rejection * scale)
    errors, y = jnp.abs(r), problem.with_noise(problem.y)
    off = problem.rows & (errors > limit)
    on_fit, step = problem.rows & ~off, low_median(errors, problem.counted(off))[0]
    typical = off & (errors <= TUNING.typical_misses * step)
    width = jnp.max(y, where=on_fit, initial=-jnp.inf) - jnp.min(y, where=on_fit, initial=jnp.inf)
    stuck = problem.coarse & (jnp.minimum(scale, width) <= problem.floor)
    piled = (width <= problem.floor) & _at_one_end(problem, typical, jnp.ones_like(r))
    stuck |= piled & controls.valid_rows
    usual = problem.size(typical)[0] >= TUNING.coarse_share * problem.n_rows
    are_noise = stuck & jnp.any(typical) & (usual | controls.most_rows)

    reach = TUNING.near_miss * scale
    near, reach = either(flat | are_noise, (typical, step), (off & (errors < reach), reach))
    enough = jnp.floor(jnp.maximum(3, TUNING.many_near_misses * problem.n_rows))
    return Misses(near, reach, problem.size(near)[0] >= enough, are_noise, on_fit)
