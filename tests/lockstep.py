"""Sends every eager call through the branch that a GPU takes: in a batch, advancing in lockstep."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax

from jaxmm._core import batching
from jaxmm._estimators import calling
from jaxmm._run.call import Procedure, run


def _in_company(procedure, arguments):
    """The result, beside a data set that needs other steps and one that is at fault."""
    y = arguments.y.values
    batch = jax.tree.map(lambda x: jnp.stack([x] * 3), arguments)
    responses = jnp.stack([jnp.where(arguments.mask, jnp.sin(y), y), y, jnp.full_like(y, jnp.nan)])
    batch = batch._replace(y=batch.y._replace(values=responses))
    return jax.tree.map(lambda x: x[1], jax.vmap(procedure.whole)(batch))


@dataclasses.dataclass(frozen=True)
class InCompany(Procedure):
    alone: Procedure

    stages = (_in_company,)
    static = property(lambda self: (self.alone,))
    bucket = property(lambda self: self.alone.bucket)
    padded = property(lambda self: self.alone.padded)


def as_on_a_gpu(*operands, cpu, default):
    return default(*operands)


def force(monkeypatch):
    def run_in_company(call, *rest):
        return run(call._replace(procedure=InCompany(call.procedure)), *rest)

    monkeypatch.setattr(lax, "platform_dependent", as_on_a_gpu)
    monkeypatch.setattr(batching, "_window", lambda size: 2)  # so that one of three must wait
    monkeypatch.setattr(calling, "run", run_in_company)
