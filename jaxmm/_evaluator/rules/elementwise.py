"""Primitives that work entry by entry, with XLA's answers where NumPy's differ."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

from jaxmm._evaluator.graph import Builder, Memory, Shape, Value, choose, support
from jaxmm._evaluator.translation import Operand, rule, stored_dtype

# NumPy's loops are twice as quick without a broadcast, as long as the arrays stay in the cache.
_MOST_SPREAD = 2**17
# `np.where` branches on each entry. From this size on, four passes over the bits take less.
_LEAST_BLENDED = 2**11
# These have no vectorised loop for a scalar operand.
_SLOW_WITH_SCALARS = {np.maximum, np.minimum}
_RIGHT_IDENTITY = {np.add: 0, np.subtract: 0, np.multiply: 1, np.divide: 1, np.bitwise_or: 0}
_COMMUTING = {np.add, np.multiply, np.bitwise_or, np.bitwise_and}


def apply(b: Builder, function: Callable[..., Any], *xs: Value, dtype: Any = None) -> Value:
    """`function` of values that broadcast, with the type of the first unless `dtype` is given."""
    if len(xs) == 2 and (known := _shortcut(function, *xs)):
        return known
    shape = _common_shape(xs)
    if shape and isinstance(function, np.ufunc) and len(xs) > 1:
        xs = tuple(_spread(b, function, x, xs, shape) for x in xs)
    return b.call(function, *xs, shape=shape, dtype=xs[0].dtype if dtype is None else dtype)


def _common_shape(xs: tuple[Value, ...]) -> Shape:
    shapes = {x.shape for x in xs if x.shape}
    return np.broadcast_shapes(*shapes) if len(shapes) > 1 else next(iter(shapes), ())


def _shortcut(function: Callable[..., Any], x: Value, y: Value) -> Value | None:
    """The result, if it is one of the operands."""
    for kept, other in [(x, y), (y, x)][: 1 + (function in _COMMUTING)]:
        if other.constant is None:
            continue
        if function in _RIGHT_IDENTITY and other.equals(_RIGHT_IDENTITY[function]):
            return kept
        if other.dtype == bool and not other.shape and function in (np.bitwise_and, np.bitwise_or):
            return kept if other.equals(function is np.bitwise_and) else other
    return None


def _spread(b: Builder, ufunc: np.ufunc, x: Value, xs: tuple[Value, ...], shape: Shape) -> Value:
    """The operand `x` in the form that is quickest for `ufunc`."""
    if x.shape == shape or not (x.shape or ufunc in _SLOW_WITH_SCALARS or x.dtype == bool):
        return x
    if math.prod(shape) <= _MOST_SPREAD and b.is_invariant(x, *xs):
        return b.expand(x, shape)
    return x if x.shape or len(shape) == 1 else b.expand(x, shape[-1:])


def negation(b: Builder, x: Value) -> Value:
    arguments = x.made_by(np.invert)
    return arguments[0] if arguments else apply(b, np.invert, x)


def select(b: Builder, condition: Value, if_true: Value, if_false: Value) -> Value:
    if if_true is if_false or condition.equals(True):
        return if_true
    if condition.equals(False):
        return if_false
    shape, dtype = _common_shape((condition, if_true, if_false)), if_true.dtype
    if not condition.shape:
        options = (b.expand(x, shape) for x in (if_true, if_false))
        return b.call(choose, condition, *options, shape=shape, dtype=dtype, memory=Memory.SHARED)
    if dtype.kind == "b":
        kept = apply(b, np.bitwise_and, condition, if_true)
        others = apply(b, np.bitwise_and, negation(b, condition), if_false)
        return apply(b, np.bitwise_or, kept, others)
    if math.prod(shape) < _LEAST_BLENDED:
        return apply(b, np.where, condition, if_true, if_false, dtype=dtype)
    if if_true.equals(0):
        condition, if_true, if_false = negation(b, condition), if_false, if_true
    bits = np.dtype(f"i{dtype.itemsize}")
    one, other = (b.bitcast(x, bits) for x in (if_true, if_false))
    if if_false.equals(0):
        return b.bitcast(apply(b, np.multiply, one, b.cast(condition, bits)), dtype)
    changes = apply(b, np.multiply, apply(b, np.bitwise_xor, one, other), b.cast(condition, bits))
    return b.bitcast(apply(b, np.bitwise_xor, changes, other), dtype)


def _register(name: str, function: Callable[..., Any]) -> None:
    @rule(name)
    def translate(b: Builder, out: Any, *xs: Operand, out_dtype: Any = None) -> Operand:
        support(out_dtype is None, f"{name} with out_dtype")
        return Operand(apply(b, function, *(x.value for x in xs), dtype=out.dtype), out.shape)


def _rsqrt(x: Any) -> Any:
    return 1 / np.sqrt(x)


def _shift_right(kind: str, x: Any, places: Any) -> Any:
    """NumPy shifts the sign in if the type has one. XLA does if the primitive says so."""
    as_shifted = np.dtype(f"{kind}{x.dtype.itemsize}")
    return (x.view(as_shifted) >> places.view(as_shifted)).view(x.dtype)


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "abs": np.absolute,
    "add": np.add,
    "add_any": np.add,
    "and": np.bitwise_and,
    "ceil": np.ceil,
    "cos": np.cos,
    "eq": np.equal,
    "exp": np.exp,
    "floor": np.floor,
    "ge": np.greater_equal,
    "gt": np.greater,
    "is_finite": np.isfinite,
    "le": np.less_equal,
    "log": np.log,
    "log1p": np.log1p,
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "or": np.bitwise_or,
    "rsqrt": _rsqrt,
    "shift_left": np.left_shift,
    "shift_right_arithmetic": functools.partial(_shift_right, "i"),
    "shift_right_logical": functools.partial(_shift_right, "u"),
    "sign": np.sign,
    "sin": np.sin,
    "sqrt": np.sqrt,
    "square": np.square,
    "sub": np.subtract,
    "xor": np.bitwise_xor,
}
for _name, _function in _FUNCTIONS.items():
    _register(_name, _function)


@rule("not")
def _not(b: Builder, out: Any, x: Operand) -> Operand:
    return Operand(negation(b, x.value), out.shape)


@rule("div")
def _div(b: Builder, out: Any, x: Operand, y: Operand) -> Operand:
    if out.dtype.kind != "f":
        return Operand(apply(b, _quotient, x.value, y.value), out.shape)
    if y.value.equals(2):  # the same bits, in half the time
        return Operand(apply(b, np.multiply, x.value, b.constant(0.5, out.dtype)), out.shape)
    return Operand(apply(b, np.divide, x.value, y.value), out.shape)


def _quotient(x: Any, y: Any) -> Any:
    """Rounded towards 0, and with all bits set if `y` is 0."""
    return np.where(y == 0, ~x.dtype.type(0), (x - np.fmod(x, y)) // y)


@rule("rem")
def _rem(b: Builder, out: Any, x: Operand, y: Operand) -> Operand:
    function = np.fmod if out.dtype.kind == "f" else _remainder
    return Operand(apply(b, function, x.value, y.value), out.shape)


def _remainder(x: Any, y: Any) -> Any:
    return np.where(y == 0, x, np.fmod(x, y))


@rule("pow")
def _pow(b: Builder, out: Any, x: Operand, y: Operand) -> Operand:
    return Operand(apply(b, _power, x.value, b.cast(y.value, x.dtype)), out.shape)


def _power(x: Any, y: Any) -> Any:
    """NumPy takes a lone exponent of ½ for a square root, which is NaN at −∞."""
    return np.power(np.where((x == -np.inf) & (y == 0.5), -x, x), y)


@rule("integer_pow")
def _integer_pow(b: Builder, out: Any, x: Operand, *, y: int) -> Operand:
    """By repeated squaring, as XLA does."""
    one = result = b.constant(1, x.dtype)
    square = x.value
    for digit in reversed(f"{abs(y):b}"):
        result = apply(b, np.multiply, result, square) if digit == "1" else result
        square = apply(b, np.square, square)
    return Operand(apply(b, np.divide, one, result) if y < 0 else result, out.shape)


@rule("polynomial", ignoring=["unroll"])
def _polynomial(b: Builder, out: Any, x: Operand, *coefficients: Operand) -> Operand:
    """By Horner's rule."""
    result = coefficients[-1].value
    for coefficient in reversed(coefficients[:-1]):
        result = apply(b, np.add, apply(b, np.multiply, result, x.value), coefficient.value)
    return Operand(result, out.shape)


@rule("round")
def _round(b: Builder, out: Any, x: Operand, *, rounding_method: Any) -> Operand:
    to_even = rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN
    return Operand(apply(b, np.rint if to_even else _round_away, x.value), out.shape)


def _round_away(x: Any) -> Any:
    whole = np.trunc(x)
    return np.where(abs(x - whole) >= 0.5, whole + np.sign(x), whole)


@rule("clamp")
def _clamp(b: Builder, out: Any, low: Operand, x: Operand, high: Operand) -> Operand:
    raised = apply(b, np.maximum, x.value, low.value)
    return Operand(apply(b, np.minimum, raised, high.value), out.shape)


@rule("select_n")
def _select_n(b: Builder, out: Any, which: Operand, first: Operand, *others: Operand) -> Operand:
    result = first.value
    for i, case in enumerate(others, 1):
        reached = which.value
        if which.dtype != bool:
            reached = apply(b, np.greater_equal, reached, b.constant(i, which.dtype), dtype=bool)
        result = select(b, reached, case.value, result)
    return Operand(result, out.shape)


@rule("convert_element_type", ignoring=["new_dtype"])
def _convert(b: Builder, out: Any, x: Operand) -> Operand:
    dtype = stored_dtype(out.dtype)
    if x.dtype.kind == "f" and dtype.kind in "iu":
        value = b.call(_saturated, x.value, dtype, shape=x.value.shape, dtype=dtype)
        return Operand(value, out.shape)
    return Operand(b.cast(x.value, dtype), out.shape)


def _saturated(x: Any, dtype: np.dtype) -> Any:
    """The nearest integer of the type towards 0, and 0 for NaN."""
    limits = np.iinfo(dtype)
    low, high = x <= float(limits.min), x >= float(limits.max + 1)
    inside = np.where(low | high | (x != x), 0, x).astype(dtype)
    return np.where(low, dtype.type(limits.min), np.where(high, dtype.type(limits.max), inside))


@rule("bitcast_convert_type", ignoring=["new_dtype"])
def _bitcast(b: Builder, out: Any, x: Operand) -> Operand:
    support(x.dtype.itemsize == out.dtype.itemsize, "a bitcast to another width")
    return Operand(b.bitcast(x.value, out.dtype), out.shape)
