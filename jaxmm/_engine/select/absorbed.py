"""Bad responses that a wide fit passes through, although the folds that hold them out miss them."""

import jax.numpy as jnp

from jaxmm._core.quantiles import count, low_median
from jaxmm._core.scales import NORMAL_QUARTILE
from jaxmm._core.shapes import Coefs, RowMask
from jaxmm._engine.problem.constants import SHARED
from jaxmm._engine.problem.task import Task
from jaxmm._engine.tune.sweep import Sweep
from jaxmm._engine.tune.validation import held_out
from jaxmm._records.request import Settings


def absorbed_rows(
    task: Task, voters: RowMask, found: Sweep, coefs: Coefs, settings: Settings
) -> RowMask:
    """The rows that `coefs` keep, and that the best λ of `found` rejects out of fold.

    The rows of a rare dummy are missed by right, whenever one fold holds them all.
    """
    problem = task.problem
    r = problem.residuals_of(found.lanes.take(found.validation.leader[None]))
    limit = SHARED.rejection * jnp.maximum(found.scale, found.least_scale)
    missed = jnp.mean(jnp.abs(held_out(task, r, found.scale, settings).own[0]), axis=0)
    kept = problem.rows & (jnp.abs(problem.residuals(coefs)) <= limit)
    # A fold that misses most of its rows has failed itself.
    held = task.rows[0] & ~task.rows[1:, 0] & kept[None] & voters[None]
    spread = low_median(jnp.abs(r[1:, 0]), held) / NORMAL_QUARTILE
    spread = jnp.where(count(held) > SHARED.fewest_held_out, spread, 0)
    spread = jnp.max(jnp.where(task.rows[1:, 0], 0, spread), axis=0)
    far = missed > jnp.maximum(limit, SHARED.rejection * spread)
    return kept & far & ~task.minority & ~problem.rare_rows
