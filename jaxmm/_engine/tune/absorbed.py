"""Bad responses that wide fits pass through, although the fold that holds them out misses them."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxmm._core.quantiles import count, low_median
from jaxmm._core.scales import NORMAL_QUARTILE
from jaxmm._core.shapes import RowMask
from jaxmm._engine.problem.constants import SHARED
from jaxmm._engine.problem.task import Task
from jaxmm._engine.tune.constants import TUNING
from jaxmm._engine.tune.sweep import Sweep
from jaxmm._engine.tune.validation import held_out
from jaxmm._records.request import Settings


class Absorbed(NamedTuple):
    misleading: RowMask  # far enough out to spoil a fold, so the search is tried without them
    gross: RowMask  # far enough to be wrong, so the polish begins without them in any case


def absorbed_rows(task: Task, found: Sweep, settings: Settings) -> Absorbed:
    """The rows that some fold passes through at the best λ, and that are rejected out of fold.

    A fit that passes through a wrong response spreads that error over the rows that it holds out.
    The scale then comes out several times too large, and λ is chosen for the wrong data.
    """
    problem = task.problem
    r = problem.residuals_of(found.lanes.take(found.validation.leader[None]))
    limit = SHARED.rejection * jnp.maximum(found.scale, found.least_scale)
    closest = jnp.min(jnp.abs(r), axis=(0, 1), where=task.rows, initial=jnp.inf)
    absorbed = problem.rows & (2 * closest <= limit)
    # A fold that misses most of its rows has failed itself.
    held = task.rows[0] & ~task.rows[1:, 0] & absorbed[None]
    spread = low_median(jnp.abs(r[1:, 0]), held) / NORMAL_QUARTILE
    spread = jnp.where(count(held) > SHARED.fewest_held_out, spread, 0)
    spread = jnp.max(jnp.where(task.rows[1:, 0], 0, spread), axis=0)

    missed = jnp.mean(jnp.abs(held_out(task, r, found.scale, settings).own[0]), axis=0)
    absorbed &= missed > jnp.maximum(limit, SHARED.rejection * spread)
    # The rows of a rare dummy are missed by right, whenever one fold holds them all.
    absorbed &= ~(problem.rare_rows | task.minority)
    bars = jnp.sqrt(TUNING.misleading * problem.n_rows), TUNING.gross
    return Absorbed(*(absorbed & (missed > bar * found.least_scale) for bar in bars))
