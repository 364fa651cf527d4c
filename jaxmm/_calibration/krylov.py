"""Weighted ridge regressions for every fold and λ, from products with one shared X.

The bidiagonalisation of Golub and Kahan (1965) finds the directions V that PLS would, with
A V = U B. In them a ridge is min ‖B c − ‖b‖e₁‖² + λ‖c‖², which the rotations of LSQR (Paige and
Saunders, 1982) solve in one sweep for each λ. Nothing is squared, so float32 resolves collinear
spectra, and each fold can scale the columns in its own way.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxmm._core.arrays import ByRow, Cells, divide, dot, dot_transposed, epsilon, total

FoldsByRow = Float[Array, "folds n"]
FoldsByColumn = Float[Array, "folds p"]

_NOISE = 8  # a vector within this many rounding errors of 0 means that the rank is used up


class Subspace(NamedTuple):
    """For A = √weights · (X − means) · scalings, which has the sum of squares 1."""

    means: FoldsByColumn
    scalings: FoldsByColumn
    level: Float[Array, "folds 1"]  # the mean of y
    length: Float[Array, "folds 1"]  # of b = √weights · (y − level)
    directions: Float[Array, "folds steps p"]
    scores: Float[Array, "steps folds n"]  # of all rows, those without weight too
    diagonal: Float[Array, "steps folds 1"]  # of B
    below: Float[Array, "steps folds 1"]


class Triangle(NamedTuple):
    """The upper bidiagonal R with RᵀR = BᵀB + λ, and the right-hand side for it."""

    diagonal: Float[Array, "steps folds lams"]
    above: Float[Array, "steps folds lams"]
    target: Float[Array, "steps folds lams"]


def moments(X: Cells, weights: FoldsByRow) -> tuple[FoldsByColumn, FoldsByColumn]:
    """Each fold's means and variances of the columns, which are roughly centred already."""
    shares = divide(weights, total(weights))
    means = dot(shares, X)
    return means, jnp.maximum(dot(shares, jnp.square(X)) - jnp.square(means), 0)


def bidiagonalize(
    X: Cells, y: ByRow, weights: FoldsByRow, scalings: FoldsByColumn, steps: int
) -> Subspace:
    means, variances = moments(X, weights)
    scalings = divide(scalings, jnp.sqrt(total(weights) * total(variances * scalings**2)))
    level, roots = divide(total(weights * y[None]), total(weights)), jnp.sqrt(weights)
    b = roots * (y[None] - level)
    length = jnp.sqrt(total(jnp.square(b)))

    def step(state: tuple[Array, ...], j: Array) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        U, V, u, last = state
        U = lax.dynamic_update_index_in_dim(U, u, j, 1)
        pull = scalings * (dot(roots * u, X) - total(roots * u) * means)
        alpha, v = _orthonormal(pull - last, V)
        V = lax.dynamic_update_index_in_dim(V, v, j, 1)
        scores = dot_transposed(scalings * v, X) - total(scalings * v * means)
        beta, u = _orthonormal(roots * scores - alpha * u, U)
        return (U, V, u, beta * v), (scores, alpha, beta)

    U, V = (jnp.zeros((len(weights), steps, size), X.dtype) for size in X.shape)
    start: tuple[Array, ...] = U, V, divide(b, length), jnp.zeros_like(means)
    end, found = lax.scan(step, start, jnp.arange(steps, dtype=jnp.int32))
    return Subspace(means, scalings, level, length, end[1], *found)


def _orthonormal(x: Array, basis: Array) -> tuple[Array, Array]:
    """The length and direction of what is new in `x`. Rounding would bring old directions back."""
    overlaps = jnp.einsum("fkm,fm->fk", basis, x, precision="highest")
    x -= jnp.einsum("fk,fkm->fm", overlaps, basis, precision="highest")
    length = jnp.sqrt(total(jnp.square(x)))
    is_new = length > _NOISE * epsilon(x)
    return jnp.where(is_new, length, 0), x / jnp.where(is_new, length, jnp.inf)


def triangulate(space: Subspace, lams: Float[Array, "#folds lams"]) -> Triangle:
    def rotate(state: tuple[Array, Array], entries: tuple[Array, Array]) -> tuple[tuple, Triangle]:
        (pivot, rest), (beta, alpha) = state, entries
        damped = jnp.sqrt(jnp.square(pivot) + lams)
        diagonal = jnp.sqrt(jnp.square(damped) + jnp.square(beta))
        cos, sin, rest = damped / diagonal, beta / diagonal, rest * pivot / damped
        return (-cos * alpha, sin * rest), Triangle(diagonal, sin * alpha, cos * rest)

    shape = len(space.level), lams.shape[1]
    start = jnp.broadcast_to(space.diagonal[0], shape), jnp.broadcast_to(space.length, shape)
    following = jnp.pad(space.diagonal[1:], ((0, 1), (0, 0), (0, 0)))
    return lax.scan(rotate, start, (space.below, following))[1]


def coordinates(triangle: Triangle) -> Float[Array, "steps folds lams"]:
    """The ridges' coefficients along the directions."""

    def substitute(later: Array, row: Triangle) -> tuple[Array, Array]:
        found = (row.target - row.above * later) / row.diagonal
        return found, found

    return lax.scan(substitute, jnp.zeros_like(triangle.target[0]), triangle, reverse=True)[1]


def whitened(space: Subspace, lams: Float[Array, "folds 1"], scores: Array) -> Array:
    """R⁻ᵀ times `scores` (steps, folds, m), which are along the directions."""

    def substitute(carried: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        scores, diagonal, above = row
        found = (scores - carried) / diagonal
        return above * found, found

    rows = scores, *triangulate(space, lams)[:2]
    return lax.scan(substitute, jnp.zeros_like(scores[0]), rows)[1]


def leverages(X: Cells, space: Subspace, lams: Float[Array, "folds 1"]) -> FoldsByRow:
    """xᵀ(AᵀA + λ)⁻¹x at one λ for each fold, as if A were 0 outside the subspace."""
    inside = jnp.sum(jnp.square(whitened(space, lams, space.scores)), axis=0)
    squares = jnp.square(space.scalings)
    lengths = dot_transposed(squares, jnp.square(X)) - 2 * dot_transposed(squares * space.means, X)
    lengths += total(squares * jnp.square(space.means))
    return inside + jnp.maximum(lengths - jnp.sum(jnp.square(space.scores), axis=0), 0) / lams
