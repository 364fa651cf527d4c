"""A wide search for the lowest minimum at one λ, whatever rows it keeps.

A population of fits is shaken and settles again, round after round. To shake a fit is to descend
on a random part of the rows, or at a larger scale. The better half outlives each round.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxmm._core.arrays import Coefs, Integer, divide, total
from jaxmm._core.penalties import costs
from jaxmm._core.rows import row_ranks, uniforms
from jaxmm._engine.basis import Basis
from jaxmm._engine.constants import POLISHING
from jaxmm._engine.descent import descend
from jaxmm._engine.objective import Objective
from jaxmm._engine.problem import make_task
from jaxmm._records.request import Controls


class _State(NamedTuple):
    best: Array  # (1, population, k), from low objective to high
    objectives: Array
    lanes: Array  # the fits that are on their way
    n_steps: Array


def lowest_minimum(
    objective: Objective, basis: Basis, known: Float[Array, "known k"], controls: Controls
) -> tuple[Coefs, Integer]:
    """The best fit found, from the `known` ones on, and the steps taken."""
    (problem, loss, scale, penalty, lam), dtype = objective, known.dtype
    scale, population = jnp.maximum(scale, problem.floor), POLISHING.population
    task = make_task(problem, basis, loss, penalty)
    controls = controls._replace(path_tolerance=controls.path_tolerance / 10)
    lane = jnp.arange(population, dtype=jnp.int32)[None, :, None]
    rank, n = row_ranks(problem.rows)[None, None], task.problem.n_rows

    def objectives(coefs: Array) -> Array:
        loss = task.expand(problem.residuals(coefs), scale).value
        return jnp.nan_to_num(loss + lam * total(costs(task.penalty, coefs)), nan=jnp.inf)

    def half_round(turn: Array, state: _State) -> _State:
        shaking, fresh = turn % 2 == 0, turn < 2 * POLISHING.rounds // 3
        stream = turn * population + lane
        luck, widening = (uniforms(jnp.uint32(i), -stream).astype(dtype) for i in (1, 2))
        # A fresh fit sees anything from a few rows to all. An old one loses up to half.
        share = jnp.where(fresh, (POLISHING.fewest_rows / n) ** luck, 1 - luck / 2)
        draws = jnp.where(task.rows, uniforms(rank, stream).astype(dtype), jnp.inf)
        first_drawn = draws == jnp.min(draws, -1, keepdims=True)  # no rows, no scale
        rows = task.rows & ((draws < share) | first_drawn | ~shaking)
        factor = jnp.where(
            shaking & task.loss.fixed_scale, POLISHING.largest_scale ** (widening**2), 1
        )
        lams = lam * divide(problem.size(rows), n) / factor**2
        parents = jnp.where(fresh, 0, jnp.concatenate([state.best[:, : population // 4]] * 4, 1))
        parents = jnp.where(turn == 0, state.best, parents)
        coefs = jnp.where(shaking, parents, state.lanes)
        steps = jnp.where(shaking, POLISHING.shaking_steps, POLISHING.settling_steps) * (
            turn > 0
        ).astype(jnp.int32)
        found, n_steps, _ = descend(
            task._replace(rows=rows),
            lams,
            scale * factor,
            problem.lanes(coefs),
            controls._replace(max_steps=steps),
        )
        values = jnp.where(shaking, jnp.inf, objectives(found.coefs))
        best, values = _fittest(
            jnp.concatenate([state.best, found.coefs], 1),
            jnp.concatenate([state.objectives, values], 1),
        )
        return _State(best, values, found.coefs, state.n_steps + n_steps)

    first = task.penalty.geometry.feasible(known[jnp.arange(population) % len(known)][None])
    start = _State(first, objectives(first), first, jnp.int32(0))
    end = lax.fori_loop(jnp.int32(0), jnp.int32(2 * POLISHING.rounds), half_round, start)
    return end.best[0, 0], end.n_steps


def _fittest(coefs: Array, objectives: Array) -> tuple[Array, Array]:
    """The lowest, with copies last, so that one minimum cannot fill the population."""
    values, order = lax.sort_key_val(
        objectives[0, :, 0], jnp.arange(coefs.shape[1], dtype=jnp.int32)
    )
    copy = jnp.append(False, jnp.diff(values) < 1e-4 * values[1:])
    order = order[jnp.argsort(copy, stable=True)[: POLISHING.population]]
    return coefs[:, order], objectives[:, order]
