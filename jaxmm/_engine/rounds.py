"""The rounds of a search: the robust fit, and then any rival. They share one traced loop.

A concave penalty never lets a zero coefficient back in, so the Lasso goes first.

With columns enough, the lowest minima of an S- or trimmed loss pass through a part of the rows and
predict badly. A tuned fit is then *guided*: an MM loss goes first, and it takes the next minimum.
So it is when there is a crowd, which these losses must count although the search may not.
"""

import dataclasses
from collections.abc import Callable
from operator import itemgetter
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmm._core.arrays import Flag, Integer, RowMask, Scalar, branch, either, pick
from jaxmm._core.losses import EFFICIENCY, GuidedLoss, Loss, MLoss, SLoss
from jaxmm._core.penalties import Penalty, in_form_of
from jaxmm._engine import rivals
from jaxmm._engine.constants import SHARED, TUNING
from jaxmm._engine.passes import Search, run_passes
from jaxmm._engine.problem import Lanes, Problem, Task, for_all_folds
from jaxmm._engine.sweep import Sweep, unswept
from jaxmm._records.request import Controls, Settings

T = TypeVar("T")


class Outcome(NamedTuple):
    sweep: Sweep
    minority: RowMask  # the rows that it was chosen to explain
    contested: Flag  # a rival was passed over


class _State(NamedTuple):
    outcome: Outcome
    errors: rivals.Errors  # of the robust fit
    minority: RowMask  # what the next round is to explain
    scale: Scalar  # and its first guess of the scale
    n_rounds: Integer
    coarse: Flag  # the robust fit is exact only because of how y was recorded
    done: Flag


def tune(search: Search, settings: Settings, inclusive: Lanes | None, may_rival: Flag) -> Outcome:
    """Find the robust fit. If the rows that it rejects may be valid, find one that keeps them.

    They may be if the `inclusive` start, a single lane, explains them, or if many are near misses.
    The second round then begins at that start, with those rows as its minority. Each round ends by
    judging the robust fit against another: first against the start, and then against the rival.
    """
    task, no = search.task, jnp.array(False)
    if inclusive is None:
        return Outcome(run_passes(search, settings), task.minority, no)
    problem, controls = task.problem, search.controls
    lane = jnp.arange(search.starts.coefs.shape[1], dtype=jnp.int32)[None, :, None]

    def one_round(state: _State) -> _State:
        first, earlier = state.n_rounds == 0, state.outcome.sweep
        own = task.idle_if(state.done)._replace(minority=state.minority)
        starts = either(~first & (lane > 0), inclusive, earlier.lanes)
        found = run_passes(search._replace(task=own, starts=starts, scale=state.scale), settings)

        best = found.validation.leader
        scale = jnp.maximum(jnp.where(first, found.least_scale, earlier.least_scale), problem.floor)
        both = jax.tree.map(lambda *x: jnp.hstack(x), found.lanes.take(best[None]), inclusive)
        fitted, predicted = rivals.errors_of(task, both, found.scale, settings)
        errors = branch(first, rivals.Errors(fitted[0], predicted[0]), state.errors)
        other = either(first, (predicted[1], 0 * scale), (predicted[0], found.least_scale))
        verdict = rivals.judge(problem, errors, scale, *other, fewest=2)

        loss = found.validation.loss
        predicts = pick(loss, best) < TUNING.better_than_null * loss[0]
        wins = verdict.wins(controls) | (state.coarse & (predicts | controls.most_rows))
        taken = ~first & wins
        contested = ~first & ~wins & (verdict.plausible | verdict.valid)
        sweep, minority = branch(first | taken, (found, own.minority), state.outcome[:2])
        sweep = sweep._replace(n_steps=earlier.n_steps + found.n_steps)

        missed = rivals.misses(problem, errors.fitted, scale, ~predicts, controls)
        is_coarse = missed.are_noise & task.loss.fixed_scale
        return _State(
            Outcome(sweep, minority, contested),
            errors,
            jnp.where(verdict.is_rival & ~is_coarse, verdict.minority, missed.near),
            missed.reach,
            state.n_rounds + 1,
            is_coarse,
            ~(first & may_rival & (verdict.is_rival | missed.many | is_coarse)),
        )

    nothing = Outcome(unswept(search.starts, search.scale), task.minority, no)
    errors = rivals.Errors(problem.y, problem.y)
    start = _State(nothing, errors, task.minority, search.scale, jnp.int32(0), no, no)
    return lax.while_loop(lambda state: ~state.done, one_round, start).outcome


def tune_twice(
    search: Search,
    settings: Settings,
    inclusive: Lanes | None,
    follow: Callable[[Outcome, Flag], tuple[Search, T]],
    *,
    alike: bool = True,
) -> tuple[Outcome, T, Flag]:
    """Tune an easier objective, and then the search that `follow` makes of it, without a rival.

    The outcome has the second sweep. If that search is idle, it has the first sweep's scores and
    the second's starts. It comes with whatever else `follow` found, and with whether the first
    search converged. The two share one trace if they are `alike` as pytrees. Then `follow` is also
    run on the second outcome, with a flag that says that its result is not wanted.
    """

    if not alike:
        outcome = tune(search, settings, inclusive, jnp.array(True))
        following, found = follow(outcome, jnp.array(True))
        sweep = run_passes(following, settings)
        return outcome._replace(sweep=sweep), found, outcome.sweep.converged

    def turn(search: Search, first: Array) -> tuple[Search, tuple]:
        outcome = tune(search, settings, inclusive, first)
        following, found = follow(outcome, first)
        # The lanes are large, so the last ones leave the loop in place of the starts.
        lanes = either(first, following.starts, outcome.sweep.lanes)
        rest = outcome.sweep._replace(lanes=lanes.take(jnp.zeros(1, jnp.int32)))
        results = outcome._replace(sweep=rest), found, search.task.problem.idle
        return following._replace(starts=lanes), results

    last, turns = lax.scan(turn, search, jnp.array([True, False]))
    (outcome, found, _), (second, _, idle) = (jax.tree.map(itemgetter(i), turns) for i in (0, 1))
    sweep = branch(idle, outcome.sweep, second.sweep)._replace(lanes=last.starts)
    return outcome._replace(sweep=sweep), found, outcome.sweep.converged


def tune_guided(
    search: Search,
    whole: Task,
    settings: Settings,
    inclusive: Lanes | None,
    guided: Flag | None,
    lasso: Penalty,
) -> tuple[Task, Outcome]:
    """The outcome for the search's own objective, and the task that it is of.

    `whole` is the search's task with all the rows, and `guided` is None if no data would make it
    so. The `lasso` stands in for a concave penalty.
    """
    own, no = search.task if guided is None else whole, jnp.array(False)
    c1 = jnp.full_like(search.scale, settings.family.for_efficiency(EFFICIENCY))
    easier, guide = search.task, MLoss(c1, settings.family)
    if own.penalty.concave:
        easier = easier._replace(penalty=for_all_folds(in_form_of(own.penalty, lasso)))
    if guided is not None:
        easier = easier._replace(loss=GuidedLoss(own.loss, guide, guided))

    def follow(outcome: Outcome, _: Flag) -> tuple[Search, tuple[Loss, Integer]]:
        first, task = outcome.sweep, own._replace(minority=outcome.minority)
        starts, controls, loss = first.lanes, search.controls, own.loss
        inexact = first.least_scale > own.problem.floor
        needed = inexact & own.penalty.concave
        if guided is not None:
            lane = jnp.arange(len(first.lams), dtype=jnp.int32)
            starts = starts.take(
                jnp.where(guided & inexact & (lane > 0), first.validation.leader, lane)
            )
            controls, needed = guided_controls(controls, guided), needed | (guided & inexact)
            if own.penalty.dense:  # which has no good minimum through half the rows
                r = own.problem.y - pick(first.lanes.fitted[0], first.validation.leader)
                rejected = own.problem.rows & (jnp.abs(r) > SHARED.rejection * first.scale)
                loss = either(guided, sparing_fewer(loss, own.problem, rejected), loss)
            task = task._replace(loss=GuidedLoss(loss, guide, no))
        following = search._replace(
            task=task.idle_if(~needed), starts=starts, scale=first.scale, controls=controls,
            scouts=no, rescales=no,
        )  # fmt: skip
        return following, (loss, jnp.where(needed, first.n_steps, 0))

    first = search._replace(task=easier)
    outcome, (loss, n_steps), settled = tune_twice(first, settings, inclusive, follow)
    sweep = outcome.sweep._replace(n_steps=n_steps + outcome.sweep.n_steps)
    if guided is not None:  # it is stopped on purpose, so it is the guide that must have settled
        sweep = sweep._replace(converged=jnp.where(guided, settled, sweep.converged))
    return own._replace(loss=loss, minority=outcome.minority), outcome._replace(sweep=sweep)


def guided_controls(controls: Controls, guided: Flag) -> Controls:
    """A second pass would spread the lower minima."""
    own = controls._replace(
        path_tolerance=TUNING.guided_tolerance * controls.path_tolerance,
        max_steps=controls.max_steps // 2,
        max_passes=jnp.ones_like(controls.max_passes),
    )
    return branch(guided, own, controls)


def sparing_fewer(loss: Loss, problem: Problem, rejected: RowMask) -> Loss:
    """An S loss whose scale answers for all rows but the `rejected` ones and a few more."""
    assert isinstance(loss, SLoss)
    b = TUNING.guided_spare + problem.size(rejected)[0] / jnp.maximum(problem.n_rows, 1)
    return dataclasses.replace(loss, b=jnp.minimum(loss.b, b))
