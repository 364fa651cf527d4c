"""What a penalised estimator starts from: its task over the folds, and the user's given values."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmm._core.partitions import leaders_by_value
from jaxmm._fitting.objectives import make_loss, make_penalty
from jaxmm._fitting.request import Arguments, Settings, key_or_default
from jaxmm._fitting.standardize import Standardized
from jaxmm._solvers.problem import Task, for_all_folds
from jaxmm._tuning import folds
from jaxmm._tuning.search import Plan
from jaxmm._tuning.validation import Scoring


class Prepared(NamedTuple):
    """In standardised units. None stands for what has to be found."""

    task: Task
    lam: Array | None
    scale: Array | None
    init: Array | None  # (folds, 1, k)


def prepare(settings: Settings, arguments: Arguments, data: Standardized) -> Prepared:
    model, problem = settings.model, data.problem
    loss = make_loss(model, settings.family, arguments, data)
    penalty, lam_unit = make_penalty(model, arguments, data)
    rows = _training_rows(settings, arguments, data.copies.leaders)
    nobody = jnp.zeros_like(problem.rows)
    task = Task(problem, data.basis, rows, loss, for_all_folds(penalty), nobody)
    lam = None if arguments.lam is None else arguments.lam * lam_unit
    scale = None if arguments.scale is None else arguments.scale / data.units.of_scale
    if arguments.init is None:
        return Prepared(task, lam, scale, None)
    coefs = jnp.where(penalty.allowed, data.units.from_user(*arguments.init), 0)
    return Prepared(task, lam, scale, jnp.broadcast_to(coefs, (len(rows), 1, len(coefs))))


def plan_for(settings: Settings, arguments: Arguments) -> Plan:
    """The plan of a search at one scale and without scouting."""
    controls = arguments.controls
    scoring = Scoring(
        settings.repeats,
        settings.cv_loss,
        arguments.labels is not None or arguments.groups is not None,
        controls.m_scale,
    )
    return Plan(settings.grid, scoring, controls.effort, controls.max_passes)


def _training_rows(settings: Settings, arguments: Arguments, leaders: Array) -> Array:
    if settings.n_folds == 0:
        return arguments.mask[None, None]
    if arguments.labels is None:
        key = key_or_default(arguments.key)
        if arguments.groups is not None:
            leaders = leaders_by_value(arguments.groups, arguments.mask)
        labels = folds.random_labels(
            key, arguments.mask, leaders, settings.n_folds, settings.repeats
        )
    else:
        labels = jnp.atleast_2d(arguments.labels)
    return folds.training_rows(labels, arguments.mask, settings.n_folds)
