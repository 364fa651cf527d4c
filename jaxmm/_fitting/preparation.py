"""What a penalised estimator starts from: its task over the folds, and the user's given values."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmm._fitting.objectives import make_loss, make_penalty
from jaxmm._fitting.request import Arguments, Settings, key_or_default
from jaxmm._fitting.standardize import Standardized
from jaxmm._solvers.problem import Lanes, Task, factorize, for_all_folds
from jaxmm._tuning import folds


class Prepared(NamedTuple):
    """In standardised units. None stands for what has to be found."""

    task: Task
    lam: Array | None
    scale: Array | None
    init: Lanes | None  # one lane a fold


def prepare(settings: Settings, arguments: Arguments, data: Standardized) -> Prepared:
    model, problem = settings.model, data.problem
    loss = make_loss(model, settings, arguments, data)
    penalty, lam_unit = make_penalty(model, arguments, data)
    rows = _training_rows(settings, arguments)
    task = Task(problem, factorize(problem), rows, loss, for_all_folds(penalty))
    lam = None if arguments.lam is None else arguments.lam * lam_unit
    scale = None if arguments.scale is None else arguments.scale / data.units.y_scale
    if arguments.init is None:
        return Prepared(task, lam, scale, None)
    coefs = jnp.where(penalty.allowed, data.units.from_user(*arguments.init), 0)
    coefs = jnp.broadcast_to(coefs, (len(rows), 1, len(coefs)))
    return Prepared(task, lam, scale, Lanes(coefs, problem.residuals(coefs)))


def _training_rows(settings: Settings, arguments: Arguments) -> Array:
    if settings.n_folds == 0:
        return arguments.mask[None, None]
    if arguments.labels is None:
        key = key_or_default(arguments.key)
        labels = folds.random_labels(key, arguments.mask, settings.n_folds, settings.repeats)
    else:
        labels = jnp.atleast_2d(arguments.labels)
    return folds.training_rows(labels, arguments.mask, settings.n_folds)
