"""Objectives that are searched from the path of an easier one.

A concave penalty never lets a zero coefficient back in, so the Lasso goes first.

With columns enough, the lowest minima of an S- or trimmed loss pass through a part of the rows and
predict badly. A tuned fit is then *guided*: an MM loss goes first, and it takes the next minimum.
So it is when there is a crowd, which these losses must count although the search may not.
"""

import dataclasses

import jax.numpy as jnp

from jaxmm._core.arrays import branch, either, pick
from jaxmm._core.losses import EFFICIENCY, GuidedLoss, Loss, MLoss, SLoss
from jaxmm._core.penalties import Penalty, in_form_of
from jaxmm._core.shapes import Flag, Integer, RowMask
from jaxmm._engine.problem.constants import SHARED
from jaxmm._engine.problem.task import Lanes, Problem, Task, for_all_folds
from jaxmm._engine.tune.constants import TUNING
from jaxmm._engine.tune.passes import Search
from jaxmm._engine.tune.rounds import Outcome, tune_twice
from jaxmm._records.request import Controls, Settings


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
