"""The one factorisation that all lanes share. It depends on X alone."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxmm._core.arrays import (
    ByRow,
    Design,
    Scalar,
    counted,
    divide,
    dot,
    dot_transposed,
    epsilon,
    indicator,
    totals,
)
from jaxmm._core.rows import leading
from jaxmm._core.scales import count, low_median
from jaxmm._engine.constants import SHARED

_LEAST_COUNT = 1e-4  # undoing a smaller factor would cost a row's fitted value its digits
_MOST_ROUNDS = 3  # of the factorisation, which then resolves all that the type can hold
_LEAST_EIGENVALUE = 1e-10  # over the largest; below it lies rounding error


class Basis(NamedTuple):
    """diag(`row_factors`) · design = `left` · `right`, with orthonormal columns in `left`.

    Shortening long rows bounds what any one of them, however far out, does to the factorisation.
    `row_factors` also holds the root of a row's weight. The solvers undo it, so it changes their
    speed and not their answer.
    """

    row_lengths: ByRow  # over the median length
    row_factors: ByRow
    left: Float[Array, "n directions"]
    right: Float[Array, "directions k"]  # orthogonal rows
    spectrum: Float[Array, "directions"]  # their squared lengths, from small to large
    rank: Scalar  # how many of the spectrum stand clear of rounding error
    typical: Scalar  # and the geometric mean of these


class Factors(NamedTuple):
    """What ADMM multiplies by: the fields of a `Basis`, for some of its directions."""

    row_factors: ByRow
    left: Float[Array, "n leading"]
    right: Float[Array, "leading k"] | Float[Array, "k"]  # a vector is a diagonal
    spectrum: Float[Array, "leading"]
    tail: Design | None = None  # what they leave of the design
    tail_bound: Scalar | float = 0.0  # the largest eigenvalue that is left out

    def coordinates(self, coefs: Array) -> Array:
        """`coefs` · rightᵀ."""
        if self.right.ndim == 1:
            return coefs * self.right[None, None]
        return dot_transposed(coefs, self.right)

    def combination(self, weights: Array) -> Array:
        """`weights` · right."""
        return self.coordinates(weights) if self.right.ndim == 1 else dot(weights, self.right)


def all_factors(basis: Basis) -> Factors:
    return Factors(basis.row_factors, basis.left, basis.right, basis.spectrum)


def leading_factors(basis: Basis, size: int) -> Factors:
    _, row_factors, left, right, spectrum, *_ = basis
    tail, bound = dot(left[:, :-size], right[:-size]) / row_factors[:, None], spectrum[-size - 1]
    return Factors(row_factors, left[:, -size:], right[-size:], spectrum[-size:], tail, bound)


def principal_factors(basis: Basis) -> Factors:
    """Those of the design's principal components, on which a ridge is the same and narrower."""
    return Factors(basis.row_factors, basis.left, jnp.sqrt(basis.spectrum), basis.spectrum)


def factorize(design: Design, counts: ByRow | None) -> Basis:
    lengths = jnp.linalg.norm(design[:, 1:], axis=1)
    lengths = divide(lengths, low_median(lengths, counted(lengths > 0, counts)))
    row_factors = 1 / jnp.maximum(lengths / SHARED.longest_row, 1)
    if counts is not None:
        row_factors *= jnp.sqrt(jnp.maximum(counts, _LEAST_COUNT))
    shortened, wide = row_factors[:, None] * design, len(design) < design.shape[1]
    left, right = _orthogonalize_rows(shortened if wide else shortened.T)
    spectrum = jnp.sum(jnp.square(right), axis=1)
    if not wide:
        norms = jnp.sqrt(spectrum)[:, None]
        left, right = divide(right, norms).T, norms * left.T
    live = spectrum > _LEAST_EIGENVALUE * spectrum[-1]
    rank, logs = totals(indicator(live, spectrum), jnp.log(jnp.where(live, spectrum, 1)))
    typical = jnp.exp(divide(logs, rank))[0]
    return Basis(lengths, row_factors, left, right, spectrum, rank[0], typical)


class _Rounds(NamedTuple):
    rotation: Array
    rotated: Array
    bar: Array  # the rows whose squared length is above it are resolved
    turn: Array
    done: Array


def _orthogonalize_rows(A: Float[Array, "m k"]) -> tuple[Float[Array, "m m"], Float[Array, "m k"]]:
    """An orthogonal U, and UᵀA, whose rows are orthogonal and grow in length.

    A GPU has no batched SVD, but it has a batched `eigh`. That of AAᵀ resolves only the
    eigenvalues above √ε of the largest, so further rounds take any others on their own.
    """
    size, resolution = len(A), math.sqrt(epsilon(A))
    identity = jnp.eye(size, dtype=A.dtype)
    places = 2 + jnp.arange(size, dtype=A.dtype) / size
    n_filled = count(jnp.any(A != 0, axis=1))[0]

    def refine(state: _Rounds) -> _Rounds:
        gram = dot_transposed(state.rotated, state.rotated)
        diagonal = jnp.diagonal(gram)
        resolved = diagonal > state.bar
        # What still ties a resolved row to the others is so small that one linear step undoes it.
        ties = jnp.where(resolved[:, None] & ~resolved[None], divide(gram, diagonal[:, None]), 0)
        aside = jnp.where(identity > 0, state.bar * places[None], 0)
        rest = jnp.where(resolved[:, None] | resolved[None], aside, gram)
        values, vectors = jnp.linalg.eigh(rest, symmetrize_input=False)
        rotation = dot(identity + ties.T - ties, vectors)
        bar = resolution * jnp.minimum(state.bar, values[-1])
        done = (count(values > bar)[0] >= n_filled) | (state.turn == _MOST_ROUNDS - 1)
        rotation, rotated = dot(state.rotation, rotation), dot(rotation.T, state.rotated)
        return _Rounds(rotation, rotated, bar, state.turn + 1, done)

    start = _Rounds(identity, A, jnp.full((), jnp.inf, A.dtype), jnp.int32(0), jnp.array(False))
    return lax.while_loop(lambda state: ~state.done, refine, start)[:2]
