"""The choice between a robust fit and a rival that keeps the rows which it rejects.

Rejected rows may be bad, or a valid minority: the high end of a skewed response, or the samples
above a detection limit. A rival shows that they are valid by predicting them out of fold better
than any account of them as bad rows does. Bad rows have one of these accounts:

    wrong responses     the robust fit predicts them as well as anything can
    wrong cells         a constant does
    a cluster, a batch  the robust fit does, but for one offset
    one wrong level     another constant does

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

from jaxmm._core import rho
from jaxmm._core.arrays import (
    ByRow,
    Flag,
    RowMask,
    Scalar,
    Values,
    divide,
    either,
    indicator,
    pick,
    totals,
    weigh,
)
from jaxmm._core.scales import low_median
from jaxmm._engine.constants import SHARED, TUNING
from jaxmm._engine.problem import Lanes, Problem, Task
from jaxmm._engine.sweep import Sweep, held_out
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
    values = jnp.stack([problem.y, robust.predicted, other, robust.fitted])
    values = jnp.clip(values / scale, -_FAR, _FAR)
    y, miss, theirs, fitted = values
    own, theirs, limit = jnp.abs(miss), jnp.abs(theirs), SHARED.rejection
    majority, rejected = problem.rows & (own <= limit), problem.rows & (jnp.abs(fitted) > limit)
    # A row amid the responses is explained by any fit that shrinks, so it must beat a constant too.
    constant = jnp.maximum(jnp.abs(y), limit)
    alone = jnp.minimum(own, constant)
    minority = rejected & (theirs < TUNING.explained * alone)
    kept = minority | (rejected & (theirs < limit * other_scale / scale))
    # Near misses count too, explained or not. Far rows that neither fit keeps are simply bad.
    contested = minority | (problem.rows & ~majority & (own < TUNING.near_miss))
    as_they_are = jnp.minimum(own, jnp.maximum(constant, TUNING.near_miss))
    own_loss, their_loss = (rho.rho(x, TUNING.loss_constant) for x in (own, theirs))
    ones, left = jnp.ones_like(own), theirs**2

    def among(rows: RowMask, *terms: ByRow) -> list[ByRow]:
        counts = problem.counted(rows)
        return [weigh(counts, x) for x in terms]

    of_majority = left - own**2, (theirs - own) ** 2, own_loss, own_loss**2, their_loss
    # In one pass, since each sum would be a kernel of its own.
    n, cost, moved, loss, squares, other_loss, spread, *sums = totals(
        *among(majority, ones, *of_majority, indicator(jnp.abs(y) > limit, y)),
        *among(contested, as_they_are**2, left),
        *among(minority, ones, left),
        *among(kept, left),
        indicator(minority, y),
        indicator(kept, y),
    )
    before, after, weight, unexplained, after_kept, size, size_kept = sums

    def gains(before: Array, after: Array, price: float) -> Array:
        return before - after > price * jnp.maximum(cost, 0) + chance * jnp.sqrt(before)

    # Moving each prediction at random, as far as the majority's move, gains this much or less.
    chance = 2 * TUNING.beyond_chance * jnp.sqrt(divide(moved, n))
    is_rival = (size >= fewest) & gains(before, after, 1)
    harmless = other_loss - loss <= jnp.sqrt(jnp.maximum(squares - divide(loss**2, n), 0))

    # Where most responses were recorded as one value, a gap is only the recording's.
    tied = (scale <= problem.floor) & (spread == 0)
    as_a_group = _from_a_group(problem, values[:2], alone**2, kept, majority)
    as_bad_rows = jnp.square(jnp.where(tied, alone, jnp.minimum(alone, jnp.min(as_a_group, 0))))
    gained = jnp.maximum(as_bad_rows - left, 0)
    before, net, gross = totals(*among(kept, as_bad_rows, gained * jnp.sign(y), gained))
    enough = size_kept > fewest  # the offset takes up one of them
    plausible = enough & is_rival & gains(before, after_kept, 1)
    valid = enough & _at_one_end(net, gross) & gains(before, after_kept, TUNING.price)
    keeping = scale * jnp.sqrt(jnp.maximum(divide(unexplained, weight), 1))
    return Verdict(minority, is_rival[0], harmless[0], plausible[0], valid[0], keeping[0])


def _from_a_group(
    problem: Problem, values: Values, mass: ByRow, kept: RowMask, majority: RowMask
) -> Values:
    """How far `values` are from the mean of a group of the `kept` rows; infinitely, if none exists.

    The group is those beyond half of their centre of `mass`, so a few near misses cannot hide it.
    A gap must part it from the other rows. The tail of a skewed response has none.
    """
    mass = weigh(problem.counted(kept), mass)[None]
    whole, moment = totals(mass, mass * values)
    outwards = values * jnp.sign(moment)
    group = kept[None] & (2 * outwards * whole > jnp.abs(moment))
    counts = indicator(problem.counted(group), values)
    size, n, first, second = totals(
        indicator(group, values), counts, weigh(counts, outwards), weigh(counts, outwards**2)
    )
    mean, freedom = divide(first, n), jnp.maximum(size - 1, 1)
    deviation = jnp.sqrt(jnp.maximum(divide(second, n) - mean**2, 0) * size / freedom)
    # About the half-width of a 95% prediction interval, which is wide if the rows are few.
    nearest = mean - 2 * (size + 1) / freedom * deviation
    # A long tail thins out as it goes, so there a gap is a factor.
    others = jnp.where(majority[None], outwards, TUNING.gap * weigh(kept[None], outwards))
    edge = jnp.max(others, axis=1, keepdims=True, where=~group, initial=0)
    return jnp.where((size > 1) & (nearest > edge), jnp.abs(outwards - mean), jnp.inf)


def _at_one_end(net: Array, gross: Array) -> Array:
    """Whether an amount lies to one side of the median of y. In `net` it bears the side's sign."""
    return jnp.abs(net) > TUNING.one_sided * gross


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
    reach = TUNING.near_miss * scale
    close = off & (errors < reach)
    terms = (indicator(problem.counted(x), r) for x in (typical, close))
    n_typical, n_close, net = totals(*terms, weigh(problem.counted(typical), jnp.sign(y)))
    stuck = problem.coarse & (jnp.minimum(scale, width) <= problem.floor)
    stuck |= (width <= problem.floor) & _at_one_end(net, n_typical) & controls.valid_rows
    usual = n_typical >= TUNING.coarse_share * problem.n_rows
    are_noise = (stuck & (n_typical > 0) & (usual | controls.most_rows))[0]

    near, reach, size = either(
        flat | are_noise, (typical, step, n_typical), (close, reach, n_close)
    )
    enough = jnp.floor(jnp.maximum(3, TUNING.many_near_misses * problem.n_rows))
    return Misses(near, reach, size[0] >= enough, are_noise, on_fit)
