"""The choice between a robust fit and a rival that explains the rows which it rejects.

Rejected rows may be bad, or a valid minority that needs a column which the others do not. Bad
responses cannot be predicted out of fold, and a valid minority can.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool

from jaxmm._core import rho
from jaxmm._core.arrays import divide, indicator, pick, totals, weigh
from jaxmm._core.shapes import ByRow, Flag, RowMask, Scalar, Values
from jaxmm._engine.problem.constants import SHARED
from jaxmm._engine.problem.task import Lanes, Problem, Task
from jaxmm._engine.tune.constants import TUNING
from jaxmm._engine.tune.sweep import Sweep
from jaxmm._engine.tune.validation import held_out
from jaxmm._records.request import Settings


class Verdict(NamedTuple):
    minority: RowMask  # the rejected rows that the other fit explains
    is_rival: Flag  # it gains more on them than the majority loses, and more than by chance
    harmless: Flag  # it predicts the majority as well, to within a standard error
    scale: Scalar  # at which it keeps the minority

    def wins(self, most_rows: Flag) -> Flag:
        return self.is_rival & (self.harmless | most_rows)


class Errors(NamedTuple):
    """Absolute ones."""

    fitted: Values
    predicted: Values  # out of fold, or the fitted ones if they are larger


def errors_of(task: Task, lanes: Lanes, guess: Scalar, settings: Settings) -> Errors:
    residuals = task.problem.residuals_of(lanes)
    r, fitted = held_out(task, residuals, guess, settings).own, jnp.abs(residuals[0])
    return Errors(fitted, jnp.maximum(jnp.mean(jnp.abs(r), axis=1), fitted))


def judge(problem: Problem, robust: Errors, other: ByRow, scale: Scalar, fewest: int) -> Verdict:
    """Compare a `robust` fit, whose scale is `scale`, with the predictions of an `other`."""
    y, rows = problem.y, problem.rows
    errors, limit = robust.predicted, SHARED.rejection * scale
    majority, rejected = rows & (errors <= limit), rows & (robust.fitted > limit)
    # A row amid the responses is explained by any fit that shrinks, so it must beat the null fit.
    to_beat = jnp.minimum(errors, jnp.maximum(jnp.abs(y), limit))
    minority = rejected & (other < TUNING.explained * to_beat)
    # Near misses count too, explained or not. Far rows that neither fit explains are simply bad.
    contested = minority | (rows & ~majority & (errors < TUNING.near_miss * scale))
    # A wild prediction from a wild cell is no more of a gain to mend than the null fit's miss.
    errors = jnp.minimum(errors, jnp.maximum(jnp.abs(y), TUNING.near_miss * scale))
    own, theirs = (jnp.minimum(x / scale, 1e6) for x in (errors, other))
    own_loss, their_loss = rho.rho(own, TUNING.loss_constant), rho.rho(theirs, TUNING.loss_constant)
    ones = jnp.ones_like(own)
    of_majority = (ones, theirs**2 - own**2, (theirs - own) ** 2, own_loss, own_loss**2, their_loss)
    n, cost, apart, loss, squares, other_loss, weight, left, before, after, size = totals(
        *(weigh(problem.counted(majority), x) for x in of_majority),
        *(weigh(problem.counted(minority), x) for x in (ones, theirs**2)),
        *(weigh(problem.counted(contested), x**2) for x in (own, theirs)),
        indicator(minority, own),
    )
    # Moving each prediction at random, as far as the majority's move, gains this much or less.
    luck = 2 * TUNING.beyond_chance * jnp.sqrt(before * divide(apart, n))
    is_rival = (size >= fewest) & (before - after > jnp.maximum(cost, 0) + luck)
    error = jnp.sqrt(jnp.maximum(squares - divide(loss**2, n), 0))
    harmless = other_loss - loss <= error
    keeping = scale * jnp.sqrt(jnp.maximum(divide(left, weight), 1))
    return Verdict(minority, is_rival[0], harmless[0], keeping[0])


def loses_rows(task: Task, found: Sweep, scale: Scalar, settings: Settings) -> Bool[Array, "lanes"]:
    """For each λ, whether its fit rejects rows that make the best λ its rival.

    One row is enough. Of a small minority, those that share a fold often cannot be predicted, so
    for the rows of a rare dummy it is enough that the best λ fits them.
    """
    errors = errors_of(task, found.lanes, found.scale, settings)
    best = pick(jnp.where(task.problem.rare_rows[None], *errors), found.validation.leader)
    return jax.vmap(lambda own: judge(task.problem, own, best, scale, fewest=1).is_rival)(errors)


def near_misses(problem: Problem, errors: ByRow, scale: Scalar) -> tuple[RowMask, Flag]:
    """The rejected rows that are not far out, and whether they are many."""
    near = problem.rows & (errors > SHARED.rejection * scale) & (errors < TUNING.near_miss * scale)
    return near, problem.size(near)[0] >= jnp.floor(
        jnp.maximum(3, TUNING.many_near_misses * problem.n_rows)
    )
