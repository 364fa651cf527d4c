"""The walk through a jaxpr, which asks a rule for each equation's NumPy calls."""

import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from jaxmm._evaluator.graph import TRANSPOSE, Builder, Memory, Shape, Unsupported, Value, support

KEY = np.dtype(np.uint64)  # holds both words of a threefry key
_DTYPES = set(map(np.dtype, ("?", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f4", "f8")))
_F = TypeVar("_F", bound=Callable[..., Any])

# These say where an array lies or how precise a result must at least be. No value depends on them.
_HINTS = frozenset({"sharding", "out_sharding", "weak_type", "accuracy", "precision"})


class Operand(NamedTuple):
    """An array of `shape`. Its `value` broadcasts to that, and has no leading axis of length 1."""

    value: Value
    shape: Shape

    @property
    def dtype(self) -> np.dtype:
        return self.value.dtype

    @property
    def compact(self) -> Shape:
        """`shape`, with 1 for each axis along which the array only repeats."""
        return (1,) * (len(self.shape) - len(self.value.shape)) + self.value.shape


def stored_dtype(dtype: Any) -> np.dtype:
    if dtype in _DTYPES:
        return dtype
    is_key = jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)
    support(is_key and dtype.name == "key<fry>", f"the type {dtype}")
    return KEY


def trimmed(shape: Shape) -> Shape:
    while shape and shape[0] == 1:
        shape = shape[1:]
    return shape


def wrap(b: Builder, x: Value, shape: Shape, compact: Shape | None = None) -> Operand:
    """The array of `shape` whose entries, or those of its `compact` form, `x` holds in order."""
    return Operand(b.reshape(x, trimmed(shape if compact is None else compact)), shape)


def dense(b: Builder, x: Operand, shape: Shape | None = None) -> Value:
    """Every entry of `x` in order, as an array of `shape`, by default its own."""
    return b.reshape(b.expand(x.value, trimmed(x.shape)), x.shape if shape is None else shape)


def reshaped(b: Builder, x: Operand, shape: Shape) -> Operand:
    if not x.value.shape:
        return Operand(x.value, shape)
    if [size for size in x.shape if size != 1] != [size for size in shape if size != 1]:
        return wrap(b, dense(b, x, shape), shape)
    kept = (held for held, size in zip(x.compact, x.shape, strict=True) if size != 1)
    return wrap(b, x.value, shape, tuple(1 if size == 1 else next(kept) for size in shape))


def transposed(b: Builder, x: Operand, order: Sequence[int]) -> Operand:
    old, value = x.compact, x.value
    compact = tuple(old[axis] for axis in order)
    moved = [axis for axis in order if old[axis] != 1]
    if moved != (ranked := sorted(moved)):
        value = b.call(
            TRANSPOSE,
            b.reshape(value, tuple(old[axis] for axis in ranked)),
            tuple(map(ranked.index, moved)),
            shape=tuple(old[axis] for axis in moved),
            dtype=x.dtype,
            memory=Memory.VIEW,
        )
    return wrap(b, value, tuple(x.shape[axis] for axis in order), compact)


def grouped(b: Builder, x: Operand, *groups: Sequence[int]) -> Value:
    """`x` in full, with one axis for each group of its axes."""
    sizes = tuple(math.prod(x.shape[axis] for axis in group) for group in groups)
    return dense(b, transposed(b, x, [axis for group in groups for axis in group]), sizes)


def other_axes(rank: int, *taken: int) -> list[int]:
    return [axis for axis in range(rank) if axis not in taken]


def to_numpy(x: Any, dtype: np.dtype) -> np.ndarray:
    """`x` as it is stored. It gets C order, since the order can change how a sum rounds."""
    if isinstance(x, jax.Array):
        is_key = x.dtype not in _DTYPES
        x = join_words(jax.device_get(jax.random.key_data(x))) if is_key else jax.device_get(x)
    return np.asarray(x, dtype, order="C")


def join_words(words: np.ndarray) -> np.ndarray:
    """Keys, from their two words along the last axis."""
    return np.array(words, np.uint32, order="C").view(KEY)[..., 0]


def split_words(keys: Any) -> np.ndarray:
    return np.array(keys[..., None], order="C").view(np.uint32)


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
