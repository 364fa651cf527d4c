"""The walk through a jaxpr, which asks a rule for each equation's NumPy calls."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jax.extend.core import JaxprEqn, Literal

from jaxmm._evaluator.builder import Builder
from jaxmm._evaluator.graph import Unsupported
from jaxmm._evaluator.operands import Operand, stored_dtype, to_numpy, trimmed, wrap

_F = TypeVar("_F", bound=Callable[..., Any])

# These say where an array lies or how precise a result must at least be. No value depends on them.
_HINTS = frozenset({"sharding", "out_sharding", "weak_type", "accuracy", "precision"})


class Rule(NamedTuple):
    function: Callable[..., Any]
    needed: frozenset[str]
    read: frozenset[str]
    known: frozenset[str]


RULES: dict[str, Rule] = {}


def rule(*primitives: str, ignoring: Sequence[str] = ()) -> Callable[[_F], _F]:
    """Register `function(builder, out, *operands, **parameters)`, which gives the results.

    `out` is the result's abstract value, or a list if the primitive has several. Any parameter that
    the function does not name, and that is not ignored, makes an equation `Unsupported`.
    """

    def register(function: _F) -> _F:
        named = frozenset(inspect.getfullargspec(function).kwonlyargs)
        needed = named - set(function.__kwdefaults__ or ())
        entry = Rule(function, needed, named, named | _HINTS | set(ignoring))
        RULES.update(dict.fromkeys(primitives, entry))
        return function

    return register


def inline(b: Builder, jaxpr: Any, operands: Sequence[Operand]) -> list[Operand]:
    """The results of a jaxpr, closed or not, once its calls are added to `b`."""
    constants, jaxpr = getattr(jaxpr, "consts", ()), getattr(jaxpr, "jaxpr", jaxpr)
    known = dict(zip(jaxpr.invars, operands, strict=True))
    for variable, x in zip(jaxpr.constvars, constants, strict=True):
        known[variable] = _constant(b, x, variable.aval)

    def read(atom: Any) -> Operand:
        return _constant(b, atom.val, atom.aval) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        results = _apply(b, equation, list(map(read, equation.invars)))
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _constant(b: Builder, x: Any, aval: Any) -> Operand:
    return wrap(b, b.constant(to_numpy(x, stored_dtype(aval.dtype))), aval.shape)


def _apply(b: Builder, equation: JaxprEqn, operands: list[Operand]) -> Sequence[Operand]:
    name, parameters = equation.primitive.name, equation.params
    if (found := RULES.get(name)) is None:
        raise Unsupported(f"the primitive {name}")
    if odd := (parameters.keys() - found.known) | (found.needed - parameters.keys()):
        raise Unsupported(f"{name} with or without {', '.join(sorted(odd))}")
    out: list[Any] = [variable.aval for variable in equation.outvars]
    dtypes = [stored_dtype(getattr(aval, "dtype", np.void)) for aval in out]
    if out and all(0 in aval.shape for aval in out) and not equation.effects:
        return [
            Operand(b.constant(np.empty(trimmed(aval.shape), dtype)), aval.shape)
            for aval, dtype in zip(out, dtypes, strict=True)
        ]
    read = {key: parameters[key] for key in found.read if key in parameters}
    try:
        if equation.primitive.multiple_results:
            return found.function(b, out, *operands, **read)
        return [found.function(b, out[0], *operands, **read)]
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        # A later JAX may keep a parameter's name and change its form.
        raise Unsupported(f"{name} in a form that its rule cannot read: {error!r}") from error
