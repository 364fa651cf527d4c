"""A normal model of a row, which predicts any of its cells from all the others.

Each cell is a mix of the cells just before it, plus a few factors that the row shares, plus noise.
The p × p precision matrix of this is only ever multiplied by, never formed.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxmm._core.arrays import ByColumn, divide, dot, dot_transposed, total

# A smaller share of a length or a variance is rounding error.
RESOLVED = 1e-6


def conjugate_gradients(
    hessian: Callable[[Array], Array], start: Array, slope: Array, scaling: Array, steps: int
) -> Array:
    """Conjugate gradients on one quadratic a row, whose gradient at `start` is `slope`.

    `scaling` is 1 over the Hessian's diagonal, or 0 for an entry that must stay as it is.
    """

    def step(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, slope, direction, before = state
        size = total(scaling * slope * slope)
        direction = divide(size, before) * direction - scaling * slope
        change = hessian(direction)
        curvature = total(direction * change)
        # Where rounding has the upper hand a step could go anywhere, so none is taken.
        is_sound = (curvature > RESOLVED * size) & (size > RESOLVED**3)
        length = jnp.where(is_sound, divide(size, curvature), 0)
        return (
            x + length * direction,
            slope + length * change,
            direction,
            jnp.where(is_sound, size, 0),
        )

    state = start, slope, jnp.zeros_like(start), jnp.zeros_like(start[:, :1])
    return lax.fori_loop(0, steps, step, state)[0]


def orthonormalize(vectors: Array) -> tuple[Array, Array]:
    """Gram-Schmidt on the rows, and what was left of each. A dependent row becomes 0."""
    places = jnp.arange(len(vectors), dtype=jnp.int32)

    def add(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        basis, lengths = state
        rest = vectors[k]
        for _ in range(2):  # the second pass removes the rounding error of the first
            rest = rest - dot(dot(basis, rest), basis)
        length = jnp.linalg.norm(rest)
        length = jnp.where(length > RESOLVED * jnp.linalg.norm(vectors[k]), length, 0)
        here = places == places[k]
        basis = jnp.where(here[:, None], divide(rest, length)[None], basis)
        return basis, jnp.where(here, length, lengths)

    start = jnp.zeros_like(vectors), jnp.zeros_like(vectors[:, 0])
    return lax.fori_loop(0, len(vectors), add, start)


def shifted(x: Array, places: int) -> Array:
    """Column j holds column j − `places` of `x`, or 0 where there is none."""
    return lax.pad(x, jnp.zeros((), x.dtype), [(0, 0, 0), (places, -places, 0)])


class Gaussian(NamedTuple):
    taps: Float[Array, "lags p"]  # the weight of the cells 1, 2, ... columns before
    means: ByColumn  # of the innovations, which are what those leave
    gains: ByColumn  # 1 over the noise; 0 for a column without a say
    basis: Float[Array, "rank p"]  # the factors in units of the noise, orthogonal and shrunk


def make_gaussian(taps: Array, means: Array, gains: Array, loadings: Array) -> Gaussian:
    """For factors of unit variance, with `loadings` (rank, p) on the innovations."""
    rank, p = loadings.shape
    # Woodbury's identity, without the squared condition number of a Gram matrix.
    stacked = jnp.concatenate([loadings * gains[None], jnp.eye(rank, dtype=gains.dtype)], axis=1)
    return Gaussian(taps, means, gains, orthonormalize(stacked)[0][:, :p])


def innovations(taps: Array, rows: Array) -> Array:
    rest = rows
    for lag, tap in enumerate(taps, 1):
        rest = rest - tap[None] * shifted(rows, lag)
    return rest


def surprises(model: Gaussian, rows: Array) -> Array:
    """Each cell less its prediction from the rest of its row."""
    return _gradient(model, innovations(model.taps, rows) - model.means[None]) * _variances(model)


def fill(model: Gaussian, rows: Array, unknown: Array, steps: int) -> Array:
    """Move the `unknown` cells towards their mean given the others."""
    return conjugate_gradients(
        lambda direction: _gradient(model, innovations(model.taps, direction)),
        rows,
        _gradient(model, innovations(model.taps, rows) - model.means[None]),
        jnp.where(unknown, _variances(model), 0),
        steps,
    )


def _gradient(model: Gaussian, centred: Array) -> Array:
    """Of minus the log density, in the cells, where their innovations are `centred`."""
    white = model.gains[None] * centred
    return _to_cells(model, white - dot(dot_transposed(white, model.basis), model.basis))


def _variances(model: Gaussian) -> Array:
    """(1, p): of each cell given the rest of its row, which is 1 over the precision's diagonal."""
    gains = model.gains[None]
    own = gains**2
    for lag, tap in enumerate(model.taps, 1):
        own = own + shifted((tap[None] * gains) ** 2, -lag)
    shared = jnp.sum(_to_cells(model, model.basis) ** 2, axis=0, keepdims=True)
    return divide(1.0, jnp.maximum(own - shared, RESOLVED * own))


def _to_cells(model: Gaussian, white: Array) -> Array:
    rows = scaled = model.gains[None] * white
    for lag, tap in enumerate(model.taps, 1):
        rows = rows - shifted(tap[None] * scaled, -lag)
    return rows
