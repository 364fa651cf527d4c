"""Subsets of the rows, each of which leaves out one kind of suspect."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool

from jaxmm._core import scales
from jaxmm._core.arrays import ByRow, RowMask, Scalar, dot
from jaxmm._core.quantiles import reaching
from jaxmm._core.rows import in_proportion
from jaxmm._engine.basis import Basis
from jaxmm._engine.constants import STARTING
from jaxmm._engine.problem import Problem


def subset_share(breakdown: Scalar) -> Scalar:
    """The share of the rows in a subset, which is 60% at the highest breakdown point."""
    return 1 - STARTING.trimmed * breakdown


def trimmed_subsets(
    problem: Problem, basis: Basis, kappa: Scalar, breakdown: Scalar
) -> Bool[Array, "5 n"]:
    """Five subsets, in which no row's place depends on another's response, but for the mode.

    They are the rows of least leverage in a ridge at `kappa`, all the rows, those around the mode
    of y, those around the mode of X's first component, and the shortest rows.
    """
    leverage = dot(jnp.square(basis.left), basis.spectrum / (basis.spectrum + kappa))
    response = problem.with_noise(problem.y)
    # A batch that is moved in all columns makes the design's first component, the intercept apart.
    on_slopes = jnp.sum(jnp.square(basis.right[-2:, 1:]), axis=1)
    slopes = basis.right[-2:][jnp.argmax(on_slopes), 1:]
    shifts = jnp.stack([response, problem.with_noise(dot(problem.design[:, 1:], slopes))])
    size, batch = jax.vmap(lambda x: jnp.abs(x - _mode(problem, x, problem.n_rows)))(shifts)
    # A peak is scaled down for the solvers' sake, but may yet be a cell in the wrong unit.
    lengths = problem.with_noise(basis.row_lengths)
    far = lengths + jnp.where(problem.rare_rows, jnp.max(lengths), 0)
    scores = jnp.stack([leverage / basis.row_factors**2, jnp.zeros_like(size), size, batch, far])
    rows = problem.counted(problem.rows[None])
    # Around the mode no more are kept than are clean at the breakdown point.
    shares = jnp.full((len(scores), 1), subset_share(breakdown)).at[-3:-1].set(1 - breakdown)
    cut = reaching(scores, rows, shares * problem.n_rows + 2e-3)
    # The margin keeps duplicate rows together, whatever rounding does to their scores.
    return (scores <= cut + 1e-4 * jnp.abs(cut)) & ordinary_rows(problem)[None]


def _mode(problem: Problem, y: ByRow, n_rows: Scalar) -> Scalar:
    """The middle of the shortest half of y. Rows shifted one way drag the median to its edge."""
    y = jnp.where(problem.rows, y, jnp.inf)
    if problem.counts is None:
        ordered = jnp.sort(y, stable=False)
    else:
        ordered, counts = lax.sort_key_val(y, problem.counted(problem.rows))
        ordered = ordered[in_proportion(counts)]
    half, padded = (n_rows // 2).astype(jnp.int32), jnp.pad(ordered, (0, len(ordered)), "edge")
    ends = lax.dynamic_slice_in_dim(padded, half, len(ordered))
    place = jnp.arange(len(ordered), dtype=jnp.int32)
    widths = jnp.where(place + half < n_rows.astype(jnp.int32), ends - ordered, jnp.inf)
    # Ties are averaged, so that −y gets the opposite.
    return scales.mean(ordered / 2 + ends / 2, widths == jnp.min(widths))[0]


def ordinary_rows(problem: Problem) -> RowMask:
    """Those whose response would not swamp a least-squares fit."""
    return problem.rows & (jnp.abs(problem.with_noise(problem.y)) < STARTING.far_response)
