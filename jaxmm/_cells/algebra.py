"""Linear algebra from products alone, which every device can batch."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxmm._core.arrays import divide, dot, total

# A smaller share of a length or a variance is rounding error.
RESOLVED = 1e-6


def minimize(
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
