"""The searches that one fit may need, each of which is a run of `passes`.

`tune` searches for the robust fit. If the rows which that rejects may be valid, it searches again,
for a *rival* that keeps them, and returns the better of the two.

`tune_twice` first tunes an easier objective, whose solutions then start the search for the real
one. The adaptive fits do so, and `tune_guided` does in two cases:

- A concave penalty never lets a zero coefficient back in, so the Lasso goes first.
- An S- or trimmed loss ignores a fixed share of the rows. Given columns enough, its lowest minima
  pass exactly through the rest, and predict badly. They can also be captured by a crowd of copies
  of one row. Such a fit is *guided*: an MM loss goes first, and the real loss only descends from
  the best MM fit to the nearest minimum.

Every call of a function is traced and compiled anew. So where a second search follows a first, both
are turns of one loop, and flags tell the body which turn it is in.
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
    minority: RowMask  # if the rival won, the rows that it keeps and the robust fit rejected
    contested: Flag  # a plausible rival lost, which the user should know


class _State(NamedTuple):
    outcome: Outcome
    errors: rivals.Errors  # of the robust fit
    minority: RowMask  # what the next round is to explain
    scale: Scalar  # and its first guess of the scale
    n_rounds: Integer
    coarse: Flag  # the robust fit is exact only because y is rounded or piled up at a limit
    done: Flag


def tune(search: Search, settings: Settings, inclusive: Lanes | None, may_rival: Flag) -> Outcome:
    """Find the robust fit in one round, and any rival in a second.

    `inclusive` is a start that rejects no row, as a single lane. The first round compares the
    robust fit with it. If it explains rows that the robust fit rejects, or if many of those only
    just miss, the second round sets out from it, with those rows as its `minority`. That round
    compares the robust fit with the rival that it has found.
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
        # Row 0 is this round's best fit, and row 1 the inclusive start.
        fitted, predicted = rivals.errors_of(task, both, found.scale, settings)
        errors = branch(first, rivals.Errors(fitted[0], predicted[0]), state.errors)
        other = either(first, (predicted[1], 0 * scale), (predicted[0], found.least_scale))
        verdict = rivals.judge(problem, errors, scale, *other, fewest=2)

        loss = found.validation.loss
        # Lane 0 is the null fit.
        predicts = pick(loss, best) < TUNING.better_than_null * loss[0]
        wins = verdict.wins(controls) | (state.coarse & (predicts | controls.most_rows))
        taken = ~first & wins
        contested = ~first & ~wins & (verdict.plausible | verdict.valid)
        sweep, minority = branch(first | taken, (found, own.minority), state.outcome[:2])
        sweep = sweep._replace(n_steps=earlier.n_steps + found.n_steps)

        # The rest prepares the second round, and is idle after it.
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
    """Tune `search`, and then the second search that `follow` makes of the outcome.

    Args:
        follow: gives that search, and anything else that the caller wants from the first outcome.
            In the loop it also runs on the second outcome, with its flag False, and may skip work.
        alike: whether the two searches are the same kind of pytree, and so can share a loop.

    Returns:
        The first outcome with the second search's sweep, what else `follow` gave, and whether the
        first search converged. If the second is idle, the sweep has the first one's scores.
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
    """Tune an easier objective and then the real one. Gives the real task and its outcome.

    Args:
        search: on the rows that have a vote, which leaves out a crowd of copies.
        whole: its task on all the rows, which a guided loss must count in the end.
        guided: whether an MM loss goes first; None if the loss is one itself.
        lasso: what stands in for a concave penalty.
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
            # Every λ but the null fit's starts from the MM fit that predicts best.
            lane = jnp.arange(len(first.lams), dtype=jnp.int32)
            starts = starts.take(
                jnp.where(guided & inexact & (lane > 0), first.validation.leader, lane)
            )
            controls, needed = guided_controls(controls, guided), needed | (guided & inexact)
            # Under a convex penalty even the nearest minimum would pass through half the rows.
            if isinstance(loss, SLoss) and not own.penalty.concave:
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
    if guided is not None:  # its one pass is all it gets, so it is the first that must settle
        sweep = sweep._replace(converged=jnp.where(guided, settled, sweep.converged))
    return own._replace(loss=loss, minority=outcome.minority), outcome._replace(sweep=sweep)


def guided_controls(controls: Controls, guided: Flag) -> Controls:
    """One pass only. A second would hand the lowest minimum, a poor one, on to every λ."""
    own = controls._replace(
        path_tolerance=TUNING.guided_tolerance * controls.path_tolerance,
        max_steps=controls.max_steps // 2,
        max_passes=jnp.ones_like(controls.max_passes),
    )
    return branch(guided, own, controls)


def sparing_fewer(loss: Loss, problem: Problem, rejected: RowMask) -> Loss:
    """An S loss whose breakdown point is just above the share of the `rejected` rows."""
    assert isinstance(loss, SLoss)
    b = TUNING.guided_spare + problem.size(rejected)[0] / jnp.maximum(problem.n_rows, 1)
    return dataclasses.replace(loss, b=jnp.minimum(loss.b, b))
