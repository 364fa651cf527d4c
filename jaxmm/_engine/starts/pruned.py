"""Starts for a concave penalty: a fit without its weakest columns."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxmm._core.shapes import Coefs
from jaxmm._engine.starts.constants import STARTING


def pruned_starts(coefs: Coefs) -> Float[Array, "pruned k"]:
    """`coefs` less its smallest slope, less its two smallest, and so on.

    Under a concave penalty a fit can gain by dropping a column although no small step gains.
    """
    size = jnp.where(coefs == 0, jnp.inf, jnp.abs(coefs)).at[0].set(jnp.inf)
    cuts = -lax.top_k(-size, min(STARTING.pruned, len(coefs)))[0]
    return jnp.where(size[None] <= cuts[:, None], 0, coefs[None]).at[:, 0].set(coefs[0])
