"""PRNG keys, typed or raw."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmm._host import forks
from jaxmm._inputs.arrays import require


def as_keys(key: Any) -> Any:
    """Typed keys of any shape, or None."""
    dtype = getattr(key, "dtype", object)
    if key is None or jnp.issubdtype(dtype, jax.dtypes.prng_key):
        return key
    if dtype == np.uint32:
        data = key if isinstance(key, jax.Array) else jax.device_put(key)
        # A raw key does not name its generator: the default one, or else JAX's original.
        for generator in (None, "threefry2x32"):
            try:
                return jax.random.wrap_key_data(data, impl=generator)
            except TypeError:  # it has another generator's length
                continue
    raise ValueError(
        f"key must be a JAX random key, such as jax.random.key(0) for the seed 0, not {key!r}."
    )


def key_from_seed(seed: int) -> jax.Array:
    """`jax.random.key(seed)` for a seed below 2³², without the program that it would compile."""
    setting = jax.config.values.get
    if setting("jax_default_prng_impl") != "threefry2x32" or setting("jax_random_seed_offset"):
        forks.require_xla()
        return jax.random.key(seed)
    return as_keys(np.array([0, seed], np.uint32))


def check_key(key: Any) -> Any:
    """One typed key, or None."""
    typed = as_keys(key)
    require(
        key is None or not typed.shape, "key", "a single random key, such as jax.random.key(0)", key
    )
    return typed
