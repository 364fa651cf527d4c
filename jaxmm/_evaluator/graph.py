"""The form between a jaxpr and Python source: NumPy calls, in loops and branches."""

import dataclasses
import enum
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Shape = tuple[int, ...]


class Unsupported(Exception):
    """A program holds something that the evaluator does not know. None of it has run."""


def require(known: bool, what: str) -> None:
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
        return step.arguments if isinstance(step, Call) and step.function is function else None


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


class Call(NamedTuple):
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


Step = Call | Exit | Loop | Switch


class Graph(NamedTuple):
    inputs: list[Value]
    body: Block
    outputs: list[Value]
