"""The starts of every fold, each made from that fold's training rows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmm._core import lots, scales
from jaxmm._core.arrays import weigh
from jaxmm._core.quantiles import count
from jaxmm._solvers.basis import Basis, factorize
from jaxmm._solvers.problem import Lanes, Problem, Task
from jaxmm._solvers.support import Support
from jaxmm._starts.ridge import ridge_levels, ridge_starts
from jaxmm._starts.stepwise import stepwise_starts
from jaxmm._starts.subsets import trimmed_subsets

# A start gains nothing from more rows than both of these.
_ENOUGH_ROWS, _ENOUGH_ROWS_PER_COLUMN = 2048, 20


class Starts(NamedTuple):
    sparse: Array  # (folds, 1, k)
    ridges: Array  # (folds, ·, k), from heavy to light
    inclusive: Array  # (folds, 1, k), a start that gives up on no row
    ridge_scale: Array  # the lightest ridge's in-sample scale
    proven: Array  # the least scale that a sparse start keeps on its fold's held-out rows


def find_starts(task: Task, m_scale: scales.MScale) -> Starts:
    problem, basis, rows = _thinned(task)
    # A fit passes through far rows at no cost, so they have less say in a start's scale. The rows
    # of a rare dummy are far too, but they are all that speaks for it.
    reach = jnp.where(problem.rare_rows, 1, jnp.maximum(problem.with_noise(basis.reach), 1))
    say = weigh(problem.counted(rows), 1 / reach[None, None] ** 2)
    kappas = ridge_levels(basis)
    for_ridges, for_steps = trimmed_subsets(problem, basis, kappas[-1], m_scale.breakdown)
    ridges, ridge_scale = ridge_starts(problem, basis, rows, say, for_ridges, kappas, m_scale)
    allowed = task.penalty.allowed[0]
    permitted = problem._replace(design=jnp.where(allowed, problem.design, 0))
    geometry = task.penalty.geometry
    sparse, inclusive, proven = stepwise_starts(permitted, geometry, rows, say, for_steps, m_scale)
    return Starts(sparse, ridges, inclusive, ridge_scale, proven)


def robust_starts(task: Task, starts: Starts) -> Array:
    """(folds, ·, k): the sparse start in turn with each ridge.

    Under a ridge's penalty it would not fade where the rows do not hold it, and flatter small λ.
    """
    if not task.penalty.selects:
        return starts.ridges
    sparse = jnp.broadcast_to(starts.sparse, starts.ridges.shape)
    return jnp.stack([sparse, starts.ridges], axis=2).reshape(len(sparse), -1, sparse.shape[-1])


def deal(task: Task, starts: Array, n_lanes: int) -> Lanes:
    """The null fit in lane 0, and `starts` in turn in the others."""
    order = [(lane - 1) % starts.shape[1] for lane in range(n_lanes)]
    null = (jnp.arange(n_lanes, dtype=jnp.int32) == 0)[None, :, None]
    coefs = jnp.where(null | ~task.penalty.allowed, 0, starts[:, jnp.array(order, jnp.int32)])
    return Lanes(coefs, task.problem.residuals(coefs))


def _thinned(task: Task) -> tuple[Problem, Basis, Array]:
    """The problem, its basis and the folds' rows, on an even sample if the rows are many."""
    problem = task.problem
    n, k = problem.design.shape
    size = max(_ENOUGH_ROWS, _ENOUGH_ROWS_PER_COLUMN * k)
    if n <= size:
        return problem, task.basis, task.rows
    rank = lots.ranks(problem.rows)
    kept = problem.rows & (lots.even_lots(rank) * rank[-1].astype(jnp.float32) <= size)
    slots = jnp.arange(size, dtype=jnp.int32)
    sample = Support(jnp.nonzero(kept, size=size)[0], slots < count(kept))
    few = problem._replace(
        design=sample.gather(problem.design.T).T,
        y=sample.gather(problem.y),
        rows=sample.gather(problem.rows),
        rare_rows=sample.gather(problem.rare_rows),
        counts=None if problem.counts is None else problem.counts[sample.positions],
        noise=None if problem.noise is None else problem.noise[sample.positions],
    )
    if few.counts is not None:
        few = few._replace(counts=few.counts / scales.mean(few.counts, few.rows))
    return few, factorize(few.design, few.rows, few.counts), sample.gather(task.rows)
