"""The starts of every fold, each made from that fold's training rows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxmm._core import hashing, scales
from jaxmm._core.arrays import indicator
from jaxmm._core.geometry import Geometry
from jaxmm._core.partitions import packed
from jaxmm._core.quantiles import count
from jaxmm._core.shapes import ColumnMask, FoldRows, LaneCoefs, Scalar
from jaxmm._core.support import Support
from jaxmm._engine.problem.basis import Basis, factorize
from jaxmm._engine.problem.task import Lanes, Problem, Task
from jaxmm._engine.starts.constants import STARTING
from jaxmm._engine.starts.ridge import ridge_levels, ridge_starts
from jaxmm._engine.starts.stepwise import stepwise_starts
from jaxmm._engine.starts.subsets import trimmed_subsets


class Starts(NamedTuple):
    sparse: Float[Array, "folds 1 k"]
    ridges: Float[Array, "folds levels k"]  # from heavy to light
    inclusive: Float[Array, "folds 1 k"]  # a start that gives up on no row
    proven: Scalar  # the least scale that a sparse start keeps on its fold's held-out rows


def find_starts(
    problem: Problem,
    basis: Basis,
    rows: FoldRows,
    allowed: ColumnMask,
    geometry: Geometry,
    equation: scales.MScale,
) -> Starts:
    problem, basis, rows = _thinned(problem, basis, rows)
    kappas = ridge_levels(problem, basis)
    subsets = trimmed_subsets(problem, basis, kappas[-1], equation.breakdown)
    ridges = ridge_starts(problem, basis, rows, subsets, kappas, equation)
    permitted = problem._replace(design=jnp.where(allowed[None], problem.design, 0))
    found = stepwise_starts(permitted, geometry, rows, subsets[1:], equation)
    return Starts(found.sparse, ridges, found.inclusive, found.proven)


def robust_starts(task: Task, starts: Starts) -> LaneCoefs:
    """The sparse start in turn with each ridge.

    Under a ridge's penalty it would not fade where the rows do not hold it, and flatter small λ.
    """
    if not task.penalty.selects:
        return starts.ridges
    sparse = jnp.broadcast_to(starts.sparse, starts.ridges.shape)
    return jnp.stack([sparse, starts.ridges], axis=2).reshape(len(sparse), -1, sparse.shape[-1])


def assign(task: Task, starts: LaneCoefs, n_lanes: int) -> Lanes:
    """The null fit in lane 0, and `starts` in turn in the others."""
    order = [(lane - 1) % starts.shape[1] for lane in range(n_lanes)]
    null = (jnp.arange(n_lanes, dtype=jnp.int32) == 0)[None, :, None]
    coefs = jnp.where(null | ~task.penalty.allowed, 0, starts[:, jnp.array(order, jnp.int32)])
    return task.problem.lanes(coefs)


def _thinned(
    problem: Problem, basis: Basis, rows: FoldRows
) -> tuple[Problem, Basis, Bool[Array, "folds 1 m"]]:
    """The problem, its basis and the folds' rows, on an even sample if the rows are many."""
    n, k = problem.design.shape
    size = max(STARTING.enough_rows, STARTING.enough_rows_per_column * k)
    if n <= size:
        return problem, basis, rows
    kept = hashing.even_sample(problem.rows, size)
    sample = Support(packed(kept, size), jnp.arange(size, dtype=jnp.int32) < count(kept))
    few = problem._replace(
        design=sample.gather(problem.design.T).T,
        y=sample.gather(problem.y),
        rows=sample.gather(problem.rows),
        n_rows=jnp.sum(indicator(sample.used, problem.y)),
        rare_rows=sample.gather(problem.rare_rows),
        counts=None if problem.counts is None else problem.counts[sample.positions],
        noise=None if problem.noise is None else problem.noise[sample.positions],
    )
    if few.counts is not None:
        few = few._replace(counts=few.counts / scales.mean(few.counts, few.rows))
    return few, factorize(few.design, few.counts), sample.gather(rows)
