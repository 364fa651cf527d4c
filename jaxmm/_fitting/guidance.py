"""Objectives that are searched from the path of an easier one.

A concave penalty never lets a zero coefficient back in, so the Lasso goes first.

With columns enough, the lowest minima of an S- or trimmed loss pass through a part of the rows and
predict badly. A tuned fit is then *guided*: an MM loss goes first, and it takes the next minimum.
So it is when there is a crowd, which these losses must count although the search may not.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxmm._core.arrays import branch, pick
from jaxmm._core.losses import EFFICIENCY, EitherLoss, MLoss, SLoss
from jaxmm._fitting.objectives import make_penalty
from jaxmm._fitting.preparation import Prepared
from jaxmm._fitting.request import Arguments, Settings
from jaxmm._fitting.standardize import Standardized
from jaxmm._solvers.problem import Task, for_all_folds
from jaxmm._tuning import grids
from jaxmm._tuning.search import Plan, Sweep, search

_STRICTER = 4
_REJECTED = 3.0  # scales
_SPARE = 0.1  # the share of the rows that a dense fit may give up, beyond those that are rejected


def is_guided(prepared: Prepared) -> Array | None:
    """None if no data would make it so."""
    task, lam, _, init = prepared
    is_tuned = init is None and (lam is None or lam.ndim > 0)
    crowded = task.basis.n_rows < task.whole.basis.n_rows
    return task.basis.fits_any_half | crowded if is_tuned and not task.loss.fixed_scale else None


def first_task(
    task: Task, guided: Array | None, settings: Settings, arguments: Arguments, data: Standardized
) -> Task:
    if guided is not None:
        c1 = jnp.full_like(task.problem.floor, settings.family.for_efficiency(EFFICIENCY))
        task = task._replace(loss=EitherLoss(guided, MLoss(c1, settings.family), task.loss))
    if task.penalty.concave:
        lasso = make_penalty(dataclasses.replace(settings.model, q=1.0), arguments, data).penalty
        task = task._replace(penalty=for_all_folds(lasso))
    return task


def follow(task: Task, first: Sweep, guided: Array | None, plan: Plan) -> tuple[Task, Sweep, Plan]:
    """Search the task's own grid after the `first` task's. Also gives the task and plan it used."""
    if guided is None and not task.penalty.concave:
        return task, first, plan
    starts, needed = first.lanes, jnp.array(task.penalty.concave)
    if guided is not None:
        task, best = task.whole, first.validation.leader
        lane = jnp.arange(len(first.lams), dtype=jnp.int32)
        starts, needed = starts.take(jnp.where(guided & (lane > 0), best, lane)), needed | guided
        # An exchange or a second pass would spread the lower minima.
        effort = plan.effort._replace(
            exchange=plan.effort.exchange & ~guided,
            # They leave the MM-estimate slowly, and stopped early would pass for it out of fold.
            strictness=jnp.where(guided, _STRICTER, 1).astype(first.scale.dtype),
        )
        plan = plan._replace(effort=effort, once=guided)
        if task.penalty.dense:
            task = _with_fewer_spared(
                task, pick(first.lanes.residuals[0], best) / first.scale, guided
            )
    problem = task.problem
    needed &= jnp.min(first.validation.scale) > problem.floor
    idle = task._replace(problem=problem._replace(trivial=problem.trivial | ~needed))
    found = search(idle, starts, first.scale, grids.noise_threshold(task, first.scale) / 30, plan)
    return task, branch(needed, found._replace(n_steps=found.n_steps + first.n_steps), first), plan


def _with_fewer_spared(task: Task, t: Array, guided: Array) -> Task:
    """A dense penalty has no good minimum through half the rows, so its scale answers for more."""
    loss, problem = task.loss, task.problem
    assert isinstance(loss, SLoss)
    rejected = problem.size(problem.rows & (jnp.abs(t) > _REJECTED))[0]
    b = jnp.minimum(loss.b, _SPARE + rejected / jnp.maximum(task.basis.n_rows, 1))
    return task._replace(loss=dataclasses.replace(loss, b=jnp.where(guided, b, loss.b)))
