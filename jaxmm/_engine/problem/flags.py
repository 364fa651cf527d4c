"""Statuses and doubts as arrays."""

import jax.numpy as jnp
from jax import Array

from jaxmm._core.shapes import Integer
from jaxmm._records.doubts import Doubt
from jaxmm._records.status import Status


def first_status(*cases: tuple[Array, Status]) -> Integer:
    """The status of the first case that holds, or SUCCESS."""
    status = jnp.int32(Status.SUCCESS)
    for holds, code in reversed(cases):
        status = jnp.where(holds, jnp.int32(code), status)
    return status


def flag(doubt: Doubt, holds: Array) -> Array:
    return jnp.where(holds, jnp.int32(doubt), jnp.int32(0))
