"""The rows' weights and noise, over their typical sizes, which come back in λ and the scale."""

import jax.numpy as jnp
from jax import lax

from jaxmm._core import scales
from jaxmm._core.arrays import counted
from jaxmm._core.quantiles import low_median
from jaxmm._core.shapes import ByRow, RowMask, Scalar


def relative_weights(
    given: ByRow | None, rows: RowMask, dtype: jnp.dtype
) -> tuple[ByRow | None, Scalar]:
    """The weights over their mean, so that the search sees as many rows as there are."""
    if given is None:
        return None, jnp.ones((), dtype)
    largest = jnp.max(jnp.where(rows, lax.stop_gradient(given), jnp.finfo(given.dtype).tiny))
    mean = largest * scales.mean(lax.stop_gradient(given) / largest, rows)[0]
    mean = jnp.where(mean > 0, mean, 1)
    return jnp.where(rows, given, mean) / mean, mean


def relative_noise(
    given: ByRow | None, rows: RowMask, counts: ByRow | None, dtype: jnp.dtype
) -> tuple[ByRow | None, Scalar]:
    if given is None:
        return None, jnp.ones((), dtype)
    typical = low_median(lax.stop_gradient(given), counted(rows, counts))[0]
    typical = jnp.where(typical > 0, typical, 1)
    return jnp.where(rows, given, typical) / typical, typical
