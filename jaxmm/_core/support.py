"""Linear algebra on the selected columns alone, so that a wide design never meets a p×p array."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Float

from jaxmm._core.arrays import ByRow, Coefs, ColumnMask, Design, dot, epsilon


class Support(NamedTuple):
    """A fixed number of slots, of which those `used` hold the positions of selected columns."""

    positions: Array
    used: Array

    def gather(self, x: Array) -> Array:
        """The selected entries along the last axis, and 0 in the unused slots."""
        taken = x[..., self.positions]
        return jnp.where(jnp.broadcast_to(self.used, taken.shape), taken, jnp.zeros((), x.dtype))

    def scatter(self, x: Array, size: int) -> Array:
        """The inverse of `gather`, onto a last axis of length `size`."""
        # XLA is slow to scatter whole columns, so it scatters their numbers and gathers by those.
        slots = jnp.arange(len(self.used), dtype=jnp.int32)
        places = jnp.where(self.used, self.positions, size)
        sources = jnp.full(size, -1, jnp.int32).at[places].set(slots, mode="drop")
        return Support(jnp.maximum(sources, 0), sources >= 0).gather(x)


def find_support(active: ColumnMask, size: int) -> Support:
    """The first `size` true entries of `active`."""
    rank = jnp.cumsum(active, dtype=jnp.int32)
    slots = jnp.arange(min(size, len(active)), dtype=jnp.int32)
    index = jnp.sum(rank[None, :] <= slots[:, None], axis=1, dtype=jnp.int32)
    return Support(jnp.minimum(index, len(active) - 1), slots < rank[-1])


def inverse_root(matrix: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """The inverse of the lower Cholesky factor."""
    root = lax.linalg.cholesky(matrix, symmetrize_input=False)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return lax.linalg.triangular_solve(root, identity, left_side=True, lower=True)


def solve_primal(X: Design, h: ByRow, diagonal: Coefs, active: ColumnMask, rhs: Coefs) -> Coefs:
    """Solve (Xᵀ diag(h) X + diag(diagonal)) x = rhs on at most n + 1 `active` columns.

    The result is NaN if the matrix is not positive definite.
    """
    # The cost grows as the cube of the slots, and a sparse fit to many rows needs few of them.
    most = min(len(X) + 1, len(active))
    sizes = [size for size in (64, 256) if 2 * size <= most]
    solvers = [functools.partial(_solve_within, size) for size in (*sizes, most)]
    n_active = jnp.sum(active, dtype=jnp.int32)
    index = sum((n_active > size).astype(jnp.int32) for size in sizes)
    return lax.switch(index, solvers, X, h, diagonal, active, rhs)


def _solve_within(
    size: int, X: Design, h: ByRow, diagonal: Coefs, active: ColumnMask, rhs: Coefs
) -> Coefs:
    support = find_support(active, size)
    columns = support.gather(X)
    ridge = jnp.diag(jnp.where(support.used, diagonal[support.positions], 1))
    matrix = dot(columns.T, h[:, None] * columns) + ridge
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    return support.scatter(cho_solve((factor, True), support.gather(rhs)), len(rhs))


def solve_dual(X: Design, h: ByRow, diagonal: Coefs, active: ColumnMask, rhs: Coefs) -> Coefs:
    """The same on any number of columns, through an n×n system. `diagonal` must be positive."""
    # Woodbury's identity subtracts nearly equal numbers unless the diagonal has some weight.
    least = 100 * epsilon(X) * dot(jnp.abs(h), X**2)
    inverse = jnp.where(active, 1 / jnp.maximum(diagonal, least), 0)
    scaled = X * inverse[None]
    matrix = jnp.eye(len(X), dtype=X.dtype) + h[:, None] * dot(scaled, X.T)
    return inverse * rhs - dot(jnp.linalg.solve(matrix, h * dot(scaled, rhs)), scaled)
