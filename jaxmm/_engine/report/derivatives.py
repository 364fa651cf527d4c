"""The derivative of a solution, by the implicit function theorem, and the guards around it."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxmm._core.arrays import epsilon
from jaxmm._core.penalties import costs, may_exceed_rows
from jaxmm._core.shapes import Coefs
from jaxmm._core.support import find_support
from jaxmm._engine.problem.objective import Objective

T = TypeVar("T")


@jax.custom_jvp
def minimizer(objective: Objective, coefs: Coefs) -> Coefs:
    """`coefs`, which must minimise `objective`, as a differentiable function of it."""
    return coefs


@minimizer.defjvp
def _minimizer_jvp(
    primals: tuple[Objective, Array], tangents: tuple[Any, Any]
) -> tuple[Array, Array]:
    """The gradient g on the support stays 0, so dβ = −(∂g/∂β)⁻¹ ∂g."""
    objective, coefs = primals[0], minimizer(*primals)
    n, k = objective.problem.design.shape
    most = k if may_exceed_rows(objective.penalty) else n + 1
    support = find_support(objective.active(coefs), most)

    def gradient(objective: Objective, selected: Array) -> Array:
        problem = objective.problem._replace(design=support.gather(objective.problem.design))

        def value(b: Array) -> Array:
            loss = objective.expand(problem.residuals(b)).value[0]
            return loss + objective.lam * jnp.sum(costs(objective.penalty, support.scatter(b, k)))

        return jax.grad(value)(selected)

    selected = support.gather(coefs)
    hessian = jax.jacfwd(gradient, argnums=1)(objective, selected)
    diagonal = jnp.diag(hessian)
    hessian += jnp.diag(jnp.where(diagonal == 0, 1, epsilon(coefs) * diagonal))
    _, change = jax.jvp(lambda objective: gradient(objective, selected), (objective,), tangents[:1])
    return coefs, -support.scatter(jnp.linalg.solve(hessian, change), k)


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
