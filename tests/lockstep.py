"""Sends every eager fit through the branch that a GPU takes: in a batch, advancing in lockstep."""

import functools

import jax
import jax.numpy as jnp

from jaxmm._core import arrays, penalties
from jaxmm._estimators import calling
from jaxmm._estimators.calling import fit_arrays


def fit_in_company(settings, arguments):
    """The fit, beside a data set that needs other steps and one that is at fault."""
    y = arguments.y.values
    batch = jax.tree.map(lambda x: jnp.stack([x] * 3), arguments)
    responses = jnp.stack([jnp.where(arguments.mask, jnp.sin(y), y), y, jnp.full_like(y, jnp.nan)])
    batch = batch._replace(y=batch.y._replace(values=responses))
    return jax.tree.map(lambda x: x[1], jax.vmap(functools.partial(fit_arrays, settings))(batch))


def force(monkeypatch):
    monkeypatch.setattr(arrays, "over_batch", lambda one, batch: jax.vmap(one)(batch))
    monkeypatch.setattr(penalties, "sum_in_turn", penalties.sum_in_blocks)
    monkeypatch.setattr(calling, "fit_arrays", fit_in_company)
