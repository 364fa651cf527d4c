"""Writes a graph as one Python function. Its text holds no data and no name from the jaxpr."""

import operator
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from jaxmm._evaluator.graph import Block, Call, Exit, Graph, Loop, Method, Switch, Value, choose
from jaxmm._evaluator.lifetimes import Lifetimes

_SYNTAX = {operator.getitem: "{}[{}]", choose: "{1} if {0} else {2}"}
# On scalars an operator is ten times as quick as its ufunc.
_OPERATORS: dict[Any, str] = {
    np.add: "{} + {}",
    np.subtract: "{} - {}",
    np.multiply: "{} * {}",
    np.divide: "{} / {}",
    np.negative: "-{}",
    np.square: "{0} * {0}",
    np.equal: "{} == {}",
    np.not_equal: "{} != {}",
    np.less: "{} < {}",
    np.less_equal: "{} <= {}",
    np.greater: "{} > {}",
    np.greater_equal: "{} >= {}",
    np.bitwise_and: "{} & {}",
    np.bitwise_or: "{} | {}",
    np.bitwise_xor: "{} ^ {}",
    np.invert: "~{}",
}


def write(graph: Graph) -> tuple[str, dict[str, Any]]:
    """The source of `run(*inputs) -> outputs`, and the globals that it needs."""
    writer = _Writer(Lifetimes(graph))
    lines = [*writer.block(graph.body), f"return [{writer.names(graph.outputs)}]"]
    return "\n".join([f"def run({writer.names(graph.inputs)}):", *_indented(lines)]), writer.globals


def _indented(lines: Iterable[str]) -> Iterator[str]:
    return (" " + line for line in lines)


class _Writer:
    def __init__(self, lifetimes: Lifetimes) -> None:
        self.globals: dict[str, Any] = {}
        self._lifetimes = lifetimes
        self._names: dict[Any, str] = {}

    def name(self, x: Any, *, among_scalars: bool = True) -> str:
        """A ufunc takes a constant sooner as an array, and an operator as a scalar."""
        is_value = isinstance(x, Value)
        if is_value and x.constant is None:
            return self._names.setdefault(x, f"v{len(self._names)}")
        as_scalar = is_value and among_scalars and not x.shape
        key = (x, as_scalar) if is_value else id(x)
        if key not in self._names:
            self._names[key] = name = f"c{len(self._names)}"
            self.globals[name] = x.constant[()] if as_scalar else x.constant if is_value else x
        return self._names[key]

    def names(self, xs: Iterable[Any]) -> str:
        return ", ".join(map(self.name, xs))

    def block(self, block: Block) -> Iterator[str]:
        for step in block.steps:
            match step:
                case Call():
                    yield f"{self.names(step.outputs)} = {self._expression(step)}"
                case Exit():
                    yield f"if not {self.name(step.condition)}: break"
                case Loop():
                    yield from self._loop(step)
                case Switch():
                    yield from self._switch(step)
            if freed := self._lifetimes.freed_by(step):
                yield f"del {self.names(freed)}"

    def _expression(self, call: Call) -> str:
        function = call.function
        on_scalars = not any(isinstance(x, Value) and x.shape for x in call.arguments)
        arguments = [self.name(x, among_scalars=on_scalars) for x in call.arguments]
        if syntax := _SYNTAX.get(function) or (on_scalars and _OPERATORS.get(function)):
            return syntax.format(*arguments)
        if isinstance(function, Method):
            return f"{arguments[0]}.{function.name}({', '.join(arguments[1:])})"
        if spare := self._lifetimes.spare_argument(call):
            arguments.append(f"out={self.name(spare)}")
        return f"{self.name(function)}({', '.join(arguments)})"

    def _assign(self, pairs: list[tuple[Value, Value]]) -> Iterator[str]:
        if pairs:
            yield " = ".join(map(self.names, zip(*pairs, strict=True)))

    def _loop(self, loop: Loop) -> Iterator[str]:
        yield from self._assign([(carry.current, carry.first) for carry in loop.carries])
        for _, whole in loop.stacks:
            layout = self.names((whole.shape, whole.dtype))
            yield f"{self.name(whole)} = {self.name(np.empty)}({layout})"
        if loop.turns is None:
            yield "while True:"
        else:
            yield f"for {self.name(loop.counter)} in {self.name(loop.turns)}:"
        yield from _indented(self.block(loop.body))
        for entry, whole in loop.stacks:
            yield f" {self.name(whole)}[{self.name(loop.counter)}] = {self.name(entry)}"
        yield from _indented(self._assign([(carry.current, carry.next) for carry in loop.carries]))
        yield from self._assign([(carry.last, carry.current) for carry in loop.carries])
        # What the last turn has left behind.
        ends = [x.next for x in loop.carries] + [x.entry for x in loop.stacks]
        left = [x.current for x in loop.carries] + [x for x in ends if x.block is loop.body]
        if large := [x for x in dict.fromkeys(left) if x.shape]:
            yield " = ".join([*map(self.name, large), "None"])

    def _switch(self, switch: Switch) -> Iterator[str]:
        for i, branch in enumerate(switch.branches):
            test = f"{'elif' if i else 'if'} {self.name(switch.selector)} == {i}:"
            yield test if i == 0 or i < len(switch.branches) - 1 else "else:"
            yield from _indented(self.block(branch))
            yield from _indented(self._assign([(x.value, x.options[i]) for x in switch.results]))
