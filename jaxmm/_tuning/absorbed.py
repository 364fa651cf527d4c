"""Bad responses that a wide fit passes through, although the folds that hold them out miss them."""

import jax.numpy as jnp
from jax import Array, lax

from jaxmm._core.quantiles import count, low_median
from jaxmm._core.scales import NORMAL_QUARTILE
from jaxmm._solvers.newton import Precision, Solution, finish
from jaxmm._solvers.objective import Objective
from jaxmm._solvers.problem import Task
from jaxmm._tuning.search import Sweep
from jaxmm._tuning.validation import Scoring, held_out

_REJECTED = 3.0  # scales
_FEWEST_ROWS = 7  # that give a fold a scale of its own


def absorbed_rows(task: Task, found: Sweep, coefs: Array, scoring: Scoring) -> Array:
    """(n,): the rows that `coefs` keep, and that the best λ of `found` rejects out of fold.

    The rows of a rare dummy are missed by right, whenever one fold holds them all.
    """
    voters, task = task.problem.rows, task.whole
    problem, best = task.problem, found.lanes.take(found.validation.leader[None])
    limit = _REJECTED * jnp.maximum(found.scale, jnp.min(found.validation.scale))
    missed = jnp.mean(jnp.abs(held_out(task, best.residuals, found.scale, scoring)[0][0]), axis=0)
    kept = problem.rows & (jnp.abs(problem.residuals(coefs)) <= limit)
    # A fold that misses most of its rows has failed itself.
    held = task.rows[0] & ~task.rows[1:, 0] & kept[None] & voters[None]
    spread = low_median(jnp.abs(best.residuals[1:, 0]), held) / NORMAL_QUARTILE
    spread = jnp.where(count(held) >= _FEWEST_ROWS, spread, 0)
    spread = jnp.max(jnp.where(task.rows[1:, 0], 0, spread), axis=0)
    far = missed > jnp.maximum(limit, _REJECTED * spread)
    return kept & far & ~task.minority & ~problem.rare_rows


def finish_without(
    objective: Objective, coefs: Array, absorbed: Array, precision: Precision
) -> Solution:
    """The minimum for all rows that is reached from the one without the `absorbed` rows.

    Those that it rejects outright stay rejected, and the others come back.
    """
    problem = objective.problem

    def one_round(state: tuple[Solution, Array, Array]) -> tuple[Solution, Array, Array]:
        last, out, _ = state
        others = objective._replace(problem=problem._replace(rows=problem.rows & ~out))
        found = finish(others, last.coefs, precision)
        found = found._replace(n_steps=last.n_steps + found.n_steps)
        return found, jnp.zeros_like(out), ~jnp.any(out)

    no = jnp.array(False)
    start = Solution(coefs, jnp.int32(0), no), absorbed, no
    return lax.while_loop(lambda state: ~state[2], one_round, start)[0]
