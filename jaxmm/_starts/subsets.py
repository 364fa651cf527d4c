"""Subsets of the rows, each of which leaves out one kind of suspect."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmm._core import lots, scales
from jaxmm._core.arrays import dot
from jaxmm._core.quantiles import reaching
from jaxmm._solvers.basis import Basis
from jaxmm._solvers.problem import Problem

_N_COMPONENTS = 3
_FAR_RESPONSE = 30  # robust deviations


def subset_share(breakdown: Array) -> Array:
    """The share of the rows in a subset, which is 60% at the highest breakdown point."""
    return 1 - 0.8 * breakdown


def trimmed_subsets(
    problem: Problem, basis: Basis, kappa: Array, breakdown: Array
) -> tuple[Array, Array]:
    """Subsets (·, n) for the ridges, and for the stepwise fits.

    The first are trimmed each way along Peña and Yohai's components: the principal components of
    how a ridge at `kappa` moves when one row is left out. Trimming by the size of y and by leverage
    catches outliers too gross to show in them. The second use no row's response but its own.
    """
    smoother = basis.left * (basis.spectrum / (basis.spectrum + kappa))[None]
    response, far_enough = (
        problem.with_noise(problem.y),
        10 / problem.with_noise(jnp.ones_like(problem.y)),
    )
    y = basis.damping * jnp.clip(problem.y, -far_enough, far_enough)
    leverage = jnp.sum(smoother * basis.left, axis=1)
    left_out = (y - dot(smoother, dot(y, basis.left))) / jnp.maximum(1 - leverage, 0.01)
    sensitivity = left_out[:, None] * smoother
    _, directions = jnp.linalg.eigh(dot(sensitivity.T, sensitivity), symmetrize_input=False)
    components = dot(basis.left, directions[:, -_N_COMPONENTS:]).T

    # A batch that is moved in all columns makes the design's first component, the intercept apart.
    on_slopes = jnp.sum(jnp.square(basis.right[-2:, 1:]), axis=1)
    slopes = basis.right[-2:][jnp.argmax(on_slopes), 1:]
    shifts = jnp.stack([response, problem.with_noise(dot(problem.design[:, 1:], slopes))])
    size, batch = jax.vmap(lambda x: jnp.abs(x - _mode(problem, x, basis.n_rows)))(shifts)
    # A peak is scaled down for the solvers' sake, but may yet be a cell in the wrong unit.
    reach = problem.with_noise(basis.reach)
    far = reach + jnp.where(problem.rare_rows, jnp.max(reach), 0)
    plain = jnp.stack([leverage / basis.damping**2, jnp.zeros_like(y), size, batch, far])
    scores = jnp.concatenate([components, -components, jnp.abs(components), plain])
    rows = problem.counted(problem.rows[None])
    # Around the mode no more are kept than are clean at the breakdown point.
    shares = jnp.full((len(scores), 1), subset_share(breakdown)).at[-3:-1].set(1 - breakdown)
    cut = reaching(scores, rows, shares * basis.n_rows + 2e-3)
    # The margin keeps duplicate rows together, whatever rounding does to their scores.
    subsets = (scores <= cut + 1e-4 * jnp.abs(cut)) & ordinary_rows(problem)[None]
    return subsets[:-1], subsets[-4:]


def _mode(problem: Problem, y: Array, n_rows: Array) -> Array:
    """The middle of the shortest half of y. Rows shifted one way drag the median to its edge."""
    y = jnp.where(problem.rows, y, jnp.inf)
    if problem.counts is None:
        ordered = jnp.sort(y, stable=False)
    else:
        ordered, counts = lax.sort_key_val(y, problem.counted(problem.rows))
        ordered = ordered[lots.in_proportion(counts)]
    half, padded = (n_rows // 2).astype(jnp.int32), jnp.pad(ordered, (0, len(ordered)), "edge")
    ends = lax.dynamic_slice_in_dim(padded, half, len(ordered))
    place = jnp.arange(len(ordered), dtype=jnp.int32)
    widths = jnp.where(place + half < n_rows.astype(jnp.int32), ends - ordered, jnp.inf)
    # Ties are averaged, so that −y gets the opposite.
    return scales.mean(ordered / 2 + ends / 2, widths == jnp.min(widths))[0]


def ordinary_rows(problem: Problem) -> Array:
    """Those whose response would not swamp a least-squares fit."""
    return problem.rows & (jnp.abs(problem.with_noise(problem.y)) < _FAR_RESPONSE)
