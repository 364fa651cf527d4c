"""The choice between a robust fit and a rival that explains the rows which it rejects.

Rejected rows may be bad, or a valid minority that needs a column which the others do not. Bad
responses cannot be predicted out of fold, and a valid minority can.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmm._core import rho
from jaxmm._core.arrays import branch, divide, either, indicator, pick, totals, weigh
from jaxmm._solvers.problem import Lanes, Problem, Task
from jaxmm._tuning.coarse import is_one_value, misses
from jaxmm._tuning.search import Plan, Sweep, search, unswept
from jaxmm._tuning.validation import LOSS_CONSTANT, Scoring, held_out

_REJECTED = 3.0  # scales
_NEAR, _MANY = 12.0, 0.04  # near misses lie within these scales, and are many from this share on
_BETTER = 0.95  # a fit predicts something if its loss is below this share of the null fit's
_OFF = 100  # floors, within which a lane lies on an exact fit
_EXPLAINED = 0.5  # the share of a rejected row's error that a rival may leave


class Verdict(NamedTuple):
    minority: Array  # (n,), the rejected rows that the other fit explains
    is_rival: Array  # it gains more on them than the majority loses, and more than by chance
    harmless: Array  # it predicts the majority as well, to within a standard error
    scale: Array  # at which it keeps the minority


class Outcome(NamedTuple):
    sweep: Sweep
    minority: Array  # the rows that it was chosen to explain
    contested: Array  # a rival was passed over


class Errors(NamedTuple):
    """(n,), absolute."""

    fitted: Array
    predicted: Array  # out of fold, or the fitted ones if they are larger


def _errors(task: Task, residuals: Array, guess: Array, scoring: Scoring) -> Errors:
    """Those of each lane, from its `residuals` (folds, lanes, n)."""
    r, fitted = held_out(task, residuals, guess, scoring)[0], jnp.abs(residuals[0])
    return Errors(fitted, jnp.maximum(jnp.mean(jnp.abs(r), axis=1), fitted))


def judge(problem: Problem, robust: Errors, other: Array, scale: Array, fewest: int) -> Verdict:
    """Compare a `robust` fit, whose scale is `scale`, with the predictions of an `other`."""
    y, rows = problem.y, problem.rows
    errors, limit = robust.predicted, _REJECTED * scale
    majority, rejected = rows & (errors <= limit), rows & (robust.fitted > limit)
    # A row amid the responses is explained by any fit that shrinks, so it must beat the null fit.
    to_beat = jnp.minimum(errors, jnp.maximum(jnp.abs(y), limit))
    minority = rejected & (other < _EXPLAINED * to_beat)
    # Near misses count too, explained or not. Far rows that neither fit explains are simply bad.
    contested = minority | (rows & ~majority & (errors < _NEAR * scale))
    # A wild prediction from a wild cell is no more of a gain to mend than the null fit's miss.
    errors = jnp.minimum(errors, jnp.maximum(jnp.abs(y), _NEAR * scale))
    own, theirs = (jnp.minimum(x / scale, 1e6) for x in (errors, other))
    own_loss, their_loss = rho.rho(own, LOSS_CONSTANT), rho.rho(theirs, LOSS_CONSTANT)
    ones = jnp.ones_like(own)
    of_majority = (ones, theirs**2 - own**2, (theirs - own) ** 2, own_loss, own_loss**2, their_loss)
    n, cost, apart, loss, squares, other_loss, weight, left, before, after, size = totals(
        *(weigh(problem.counted(majority), x) for x in of_majority),
        *(weigh(problem.counted(minority), x) for x in (ones, theirs**2)),
        *(weigh(problem.counted(contested), x**2) for x in (own, theirs)),
        indicator(minority, own),
    )
    # Moving each prediction at random, as far as the majority's move, gains this much or less.
    luck = 4 * jnp.sqrt(before * divide(apart, n))
    is_rival = (size >= fewest) & (before - after > jnp.maximum(cost, 0) + luck)
    error = jnp.sqrt(jnp.maximum(squares - divide(loss**2, n), 0))
    harmless = other_loss - loss <= error
    keeping = scale * jnp.sqrt(jnp.maximum(divide(left, weight), 1))
    return Verdict(minority, is_rival[0], harmless[0], keeping[0])


def loses_rows(task: Task, found: Sweep, leader: Array, scale: Array, scoring: Scoring) -> Array:
    """For each λ, whether its fit rejects rows that make the `leader` its rival.

    One row is enough. Of a small minority, those that share a fold often cannot be predicted, so
    for the rows of a rare dummy it is enough that the leader fits them.
    """
    errors = _errors(task, found.lanes.residuals, found.scale, scoring)
    best = pick(jnp.where(task.problem.rare_rows[None], *errors), leader)
    return jax.vmap(lambda own: judge(task.problem, own, best, scale, fewest=1).is_rival)(errors)


class _State(NamedTuple):
    outcome: Outcome
    errors: Errors  # of the robust fit
    minority: Array  # what the next search is to explain
    scale: Array  # and its first guess of the scale
    n_searches: Array
    coarse: Array  # the robust fit is exact only because y has few values
    done: Array


def search_with_rival(
    task: Task, robust: Lanes, inclusive: Lanes, guess: Array, most_rows: Array, plan: Plan
) -> Outcome:
    """Search from the `robust` starts, and search again if a rival is in sight.

    It is when the `inclusive` start is one, or when many rejected rows are near misses, as they
    are when the model fits one end of the responses less well.
    """
    problem = task.problem
    odd = (jnp.arange(robust.coefs.shape[1], dtype=jnp.int32) % 2 == 1)[None, :, None]

    def one_search(state: _State) -> _State:
        first, earlier = state.n_searches == 0, state.outcome.sweep
        # In a batch this body also runs for the data sets that are done.
        idle = problem._replace(trivial=problem.trivial | state.done)
        aimed = task._replace(problem=idle, minority=state.minority)
        found = search(
            aimed, either(~first & odd, inclusive, earlier.lanes), state.scale, None, plan
        )

        best = found.validation.leader
        scale = jnp.min(jnp.where(first, found.validation.scale, earlier.validation.scale))
        scale = jnp.maximum(scale, problem.floor)
        both = jnp.hstack([found.lanes.take(best[None]).residuals, inclusive.residuals[:, 1:2]])
        fitted, predicted = _errors(task, both, found.scale, plan.scoring)
        errors = branch(first, Errors(fitted[0], predicted[0]), state.errors)
        other = jnp.where(first, predicted[1], predicted[0])
        verdict = judge(problem, errors, other, scale, fewest=2)

        predicts = pick(found.validation.loss, best) < _BETTER * found.validation.loss[0]
        wins = verdict.is_rival & (verdict.harmless | most_rows)
        taken = ~first & jnp.where(state.coarse, predicts | most_rows, wins)
        contested = ~taken & (verdict.is_rival | state.outcome.contested)
        sweep, minority = branch(first | taken, (found, aimed.minority), state.outcome[:2])
        sweep = sweep._replace(n_steps=earlier.n_steps + found.n_steps)

        near = problem.rows & (errors.fitted > _REJECTED * scale) & (errors.fitted < _NEAR * scale)
        many = problem.size(near)[0] >= jnp.floor(jnp.maximum(3, _MANY * task.basis.n_rows))
        aim = either(verdict.is_rival, (verdict.minority, 2 * verdict.scale), (near, _NEAR * scale))
        off = problem.rows & (errors.fitted > jnp.maximum(_OFF * problem.floor, _REJECTED * scale))
        missed = misses(problem, errors.fitted, off, most_rows)
        stuck = (scale <= problem.floor) | is_one_value(problem, problem.rows & ~off)
        coarse = missed.are_noise & stuck & task.loss.fixed_scale
        return _State(
            Outcome(sweep, minority, contested),
            errors,
            *either(coarse, (missed.rows, missed.step), aim),
            state.n_searches + 1,
            coarse,
            ~first | ~(verdict.is_rival | many | coarse),
        )

    no = jnp.array(False)
    nothing = Outcome(unswept(robust, guess), task.minority, no)
    errors = Errors(problem.y, problem.y)
    start = _State(nothing, errors, task.minority, guess, jnp.int32(0), no, no)
    return lax.while_loop(lambda state: ~state.done, one_search, start).outcome
