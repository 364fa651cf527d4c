"""The form between a jaxpr and Python source: NumPy calls, in loops and branches."""

import contextlib
import dataclasses
import enum
import math
import operator
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

Shape = tuple[int, ...]
# A larger constant is computed in each run, so that programs stay small.
_LARGEST_FOLDED = 2**12
_DEEPEST = 18  # Python refuses 20 nested loops


class Unsupported(Exception):
    """A program holds something that the evaluator does not know. None of it has run."""


def support(known: bool, what: str) -> None:
    if not known:
        raise Unsupported(what)


class Value:
    """One array at run time, assigned once. With the shape () it may be a NumPy scalar."""

    __slots__ = ("block", "constant", "dtype", "shape", "size", "step")

    def __init__(self, shape: Shape, dtype: Any, block: "Block", constant: Any = None) -> None:
        self.shape, self.size, self.dtype = shape, math.prod(shape), np.dtype(dtype)
        self.block, self.constant = block, constant
        self.step: Step | None = None  # None for a constant, an argument or a loop's variable

    def equals(self, number: float) -> bool:
        """Whether this is known to be that one number."""
        return self.constant is not None and not self.shape and bool(self.constant == number)

    def made_by(self, function: Callable[..., Any]) -> tuple[Any, ...] | None:
        """The arguments, if this is the result of a call to `function`."""
        step = self.step
        return step.arguments if isinstance(step, Operation) and step.function is function else None


class Memory(enum.Enum):
    """Where a call's result lies, which decides what may be overwritten."""

    NEW = enum.auto()
    ALIAS = enum.auto()  # all of its first argument's memory, in the same order
    VIEW = enum.auto()  # some of that, or in another order
    SHARED = enum.auto()  # that of any argument


@dataclasses.dataclass(frozen=True, eq=False)
class Method:
    """The arrays' method of this name, as a function."""

    name: str

    def __call__(self, x: Any, *arguments: Any) -> Any:
        return getattr(x, self.name)(*arguments)


RESHAPE, ASTYPE, VIEW, COPY = Method("reshape"), Method("astype"), Method("view"), Method("copy")
TRANSPOSE, TAKE, DOT = Method("transpose"), Method("take"), Method("dot")


def choose(condition: Any, if_true: Any, if_false: Any) -> Any:
    return if_true if condition else if_false


@dataclasses.dataclass(eq=False, slots=True)
class Block:
    """Steps that run in order: those of the whole program, of a loop's body, or of a branch."""

    depth: int
    repeats: bool = False
    steps: list["Step"] = dataclasses.field(default_factory=list)


class Operation(NamedTuple):
    function: Callable[..., Any]
    arguments: tuple[Any, ...]  # values, and plain objects that are passed as they are
    outputs: list[Value]
    memory: Memory


class Exit(NamedTuple):
    """Leaves the loop that it is in, unless `condition` holds."""

    condition: Value


class Carry(NamedTuple):
    first: Value
    current: Value
    next: Value
    last: Value


class Stacked(NamedTuple):
    """An entry from each turn of a loop, and all of them along a new first axis."""

    entry: Value
    whole: Value


class Loop(NamedTuple):
    body: Block
    turns: range | None  # None to go on until an `Exit`
    counter: Value | None
    carries: list[Carry]
    stacks: list[Stacked]


class Merged(NamedTuple):
    """What each branch gives, and the value that holds it afterwards."""

    options: list[Value]
    value: Value


class Switch(NamedTuple):
    selector: Value
    branches: list[Block]
    results: list[Merged]


Step = Operation | Exit | Loop | Switch


class Graph(NamedTuple):
    inputs: list[Value]
    body: Block
    outputs: list[Value]


class Builder:
    """Computes constants at once, reuses equal calls, and hoists what a loop does not change."""

    def __init__(self) -> None:
        self.blocks = [Block(0)]
        self._calls: list[dict[Hashable, list[Value]]] = [{}]  # those in each open block
        self._scalars: dict[Hashable, Value] = {}

    @contextlib.contextmanager
    def nested(self, *, repeats: bool) -> Iterator[Block]:
        """Open a loop's body, or a branch."""
        support(len(self.blocks) < _DEEPEST, "control flow that is nested so deeply")
        self.blocks.append(Block(len(self.blocks), repeats))
        self._calls.append({})
        yield self.blocks[-1]
        del self.blocks[-1], self._calls[-1]

    def add(self, step: Step, outputs: Sequence[Value] = ()) -> None:
        self.blocks[-1].steps.append(step)
        for value in outputs:
            value.step = step

    def variable(self, shape: Shape, dtype: Any) -> Value:
        return Value(shape, dtype, self.blocks[-1])

    def constant(self, x: Any, dtype: Any = None) -> Value:
        array = np.array(x, dtype, order="C")
        value = Value(array.shape, array.dtype, self.blocks[0], array)
        if array.ndim:
            return value
        return self._scalars.setdefault((array.dtype, array.tobytes()), value)

    def is_invariant(self, x: Value, *others: Value) -> bool:
        """Whether work on `x` alone would leave a loop in which work on `others` must stay."""
        return self._home(x.block.depth) < self._home(max(y.block.depth for y in others))

    def call(
        self,
        function: Callable[..., Any],
        *arguments: Any,
        shape: Shape,
        dtype: Any,
        memory: Memory = Memory.NEW,
    ) -> Value:
        """`function(*arguments)`, which must have no effect and never raise."""
        return self.calls(function, arguments, [(shape, dtype)], memory)[0]

    def calls(
        self,
        function: Callable[..., Any],
        arguments: tuple[Any, ...],
        types: Sequence[tuple[Shape, Any]],
        memory: Memory = Memory.NEW,
    ) -> list[Value]:
        """The same for a function with one result for each shape and dtype in `types`."""
        # A tuple goes by its text, since it may hold a slice, which has no hash.
        key = function, *(repr(x) if type(x) is tuple else x for x in arguments)
        values = [x for x in arguments if isinstance(x, Value)]
        least = max((x.block.depth for x in values), default=0)
        for earlier in self._calls[least:]:
            if key in earlier:
                return earlier[key]
        is_constant = all(x.constant is not None for x in values)
        if is_constant and all(math.prod(shape) <= _LARGEST_FOLDED for shape, _ in types):
            found = function(*(x.constant if isinstance(x, Value) else x for x in arguments))
            block = self.blocks[0]
            outputs = list(map(self.constant, found if len(types) > 1 else [found]))
        else:
            block = self.blocks[self._home(least)]
            outputs = [Value(shape, dtype, block) for shape, dtype in types]
            block.steps.append(step := Operation(function, arguments, outputs, memory))
            for value in outputs:
                value.step = step
        self._calls[block.depth][key] = outputs
        return outputs

    def _home(self, least: int) -> int:
        """The depth for a call whose arguments exist from `least` on. No call leaves a branch."""
        depth = len(self.blocks) - 1
        while depth > least and self.blocks[depth].repeats:
            depth -= 1
        return depth

    def reshape(self, x: Value, shape: Shape) -> Value:
        if x.shape != shape and (arguments := x.made_by(RESHAPE)):
            x = arguments[0]
        if x.shape == shape:
            return x
        if not shape:  # a scalar, whose arithmetic is ten times as quick as an array's
            return self.call(operator.getitem, x, (0,) * len(x.shape), shape=(), dtype=x.dtype)
        return self.call(RESHAPE, x, shape, shape=shape, dtype=x.dtype, memory=Memory.ALIAS)

    def cast(self, x: Value, dtype: Any) -> Value:
        dtype = np.dtype(dtype)
        return x if x.dtype == dtype else self.call(ASTYPE, x, dtype, shape=x.shape, dtype=dtype)

    def bitcast(self, x: Value, dtype: Any) -> Value:
        """The same bits, as another type of the same width."""
        dtype = np.dtype(dtype)
        if arguments := x.made_by(VIEW):
            x = arguments[0]
        if x.dtype == dtype:
            return x
        return self.call(VIEW, x, dtype, shape=x.shape, dtype=dtype, memory=Memory.ALIAS)

    def expand(self, x: Value, shape: Shape) -> Value:
        """`x`, broadcast and written out."""
        if x.size == math.prod(shape):
            return self.reshape(x, shape)
        return self.call(_expanded, x, shape, shape=shape, dtype=x.dtype)


def _expanded(x: Any, shape: Shape) -> np.ndarray:
    result = np.empty(shape, x.dtype)
    result[...] = x
    return result
