"""The choice of one λ from a sweep."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool

from jaxmm._core.arrays import pick
from jaxmm._core.shapes import ByLam, ByRow, Integer
from jaxmm._engine.problem.minimum import GridPath
from jaxmm._engine.problem.task import Lanes, Task
from jaxmm._engine.select.criterion import bic
from jaxmm._engine.tune.rivals import loses_rows
from jaxmm._engine.tune.sweep import Sweep
from jaxmm._engine.tune.validation import held_out
from jaxmm._records.request import Settings


def choose_lam(task: Task, found: Sweep, settings: Settings) -> Integer:
    """The index of the λ that `settings.rule` picks."""
    scores, leader = found.validation, found.validation.leader
    least = pick(scores.loss, leader)
    if settings.rule == "min":
        return _largest(found.lams, scores.loss <= least)
    scale = jnp.maximum(found.least_scale, task.problem.floor)
    # A bounded loss charges so little for a few rows that a sparser fit could drop valid ones.
    eligible = ~loses_rows(task, found, scale, settings)
    if settings.rule == "1se":
        nearly_best = scores.loss <= least + pick(scores.standard_error, leader)
        return _largest(found.lams, eligible & nearly_best)
    criterion = bic(task, found.lams, found.lanes.coefs[0], scale, leader)
    return lax.argmin(jnp.where(eligible, criterion, jnp.inf), 0, jnp.int32)


def _largest(lams: ByLam, allowed: Bool[Array, "lanes"]) -> Integer:
    return lax.argmax(jnp.where(allowed, lams, -1), 0, jnp.int32)


def path_of(found: Sweep, chosen: Integer, size: int) -> GridPath:
    """At most `size` points, evenly spread but for one that moves to the `chosen` λ."""
    scores, last = found.validation, len(found.lams) - 1
    points = found.lams, found.lanes.coefs[0], scores.loss, scores.standard_error
    if size > last:
        return GridPath(*points, chosen)
    index = jnp.array([round(i * last / (size - 1)) for i in range(size)], jnp.int32)
    distances = jnp.abs(index - chosen) * jnp.where(index == 0, last, 1)  # λ_max stays
    slot = lax.argmin(distances, 0, jnp.int32)
    lams, coefs, loss, error = (x[index.at[slot].set(chosen)] for x in points)
    return GridPath(lams, coefs, loss, error, slot)


def held_out_residuals(task: Task, chosen: Lanes, settings: Settings) -> ByRow:
    """Those of the first split, in a single lane, with what a batch shares."""
    residuals = task.problem.residuals_of(chosen)
    return held_out(task, residuals, task.problem.floor, settings).raw[0, 0]
