"""Guards for what has no derivative, so that asking for one never gives a wrong number."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

T = TypeVar("T")


def refuse_derivative(tree: T, reason: str) -> T:
    """`tree` itself, but differentiating through it raises."""

    def rule(primals: Any, tangents: Any) -> Any:
        raise NotImplementedError(reason)

    identity: Any = jax.custom_jvp(lambda tree: tree)
    identity.defjvp(rule)
    return identity(tree)


def without_derivative(tree: T, sources: Any) -> T:
    """Mark results that depend on `sources` in a way that is not differentiated.

    They may sit unused in a differentiated Fit. Using one raises in reverse mode. Forward mode
    computes every tangent before it can know which are used, so there its tangent is NaN.
    """
    marker = _mark(jnp.stack([jnp.sum(x) for x in jax.tree.leaves(sources)]).sum())

    def mark(x: Array) -> Array:
        if not jnp.issubdtype(x.dtype, jnp.floating):
            return x
        return lax.stop_gradient(x) + marker.astype(x.dtype)

    return jax.tree.map(mark, tree)


_unknown = Primitive("jaxmm_unknown_tangent")


@jax.custom_jvp
def _mark(x: Array) -> Array:
    return jnp.zeros_like(x)


@_mark.defjvp
def _mark_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _mark(*primals), _unknown.bind(*tangents)


def _not_a_number(x: Array) -> Array:
    return jnp.full_like(x, jnp.nan)


def _refuse_cotangent(cotangent: Array, tangent: Any) -> list[Array]:
    raise NotImplementedError(
        "An estimated scale, a pilot fit and the standard errors have no derivative. Pass `scale=`,"
        " or wrap the field in jax.lax.stop_gradient to hold it fixed."
    )


_unknown.def_impl(_not_a_number)
_unknown.def_abstract_eval(lambda x: x)
mlir.register_lowering(_unknown, mlir.lower_fun(_not_a_number, multiple_results=False))
batching.defvectorized(_unknown)
ad.deflinear2(_unknown, _refuse_cotangent)
