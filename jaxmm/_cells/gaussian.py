"""A normal model of a row, which predicts any of its cells from all the others.

Each cell is a mix of the cells just before it, plus a few factors that the row shares, plus noise.
The p × p precision matrix of this is only ever multiplied by, never formed.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmm._cells.algebra import RESOLVED, minimize, orthonormalize, shifted
from jaxmm._core.arrays import divide, dot, dot_transposed


class Gaussian(NamedTuple):
    taps: Array  # (lags, p): the weight of the cells 1, 2, ... columns before
    means: Array  # (p,), of the innovations, which are what those leave
    gains: Array  # (p,): 1 over the noise; 0 for a column without a say
    basis: Array  # (rank, p): the factors in units of the noise, orthogonal and shrunk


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
    return minimize(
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
