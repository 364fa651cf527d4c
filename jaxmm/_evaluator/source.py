"""Writes a graph as one Python function. Its text holds no data and no name from the jaxpr."""

import collections
import operator
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from jaxmm._evaluator.graph import (
    Block,
    Exit,
    Graph,
    Loop,
    Memory,
    Method,
    Operation,
    Step,
    Switch,
    Value,
    choose,
)

_WORTH_FREEING = 256  # entries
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


def prune(graph: Graph) -> Graph:
    sources: dict[Value, list[Value]] = {}
    _find_sources(graph.body, sources)
    needed, waiting = set(graph.outputs), list(graph.outputs)
    while waiting:
        for source in sources.get(waiting.pop(), ()):
            if source not in needed:
                needed.add(source)
                waiting.append(source)
    _keep(graph.body, needed)
    return graph


def _find_sources(block: Block, sources: dict[Value, list[Value]]) -> None:
    """Note, for each value, those that it is computed from."""
    for step in block.steps:
        match step:
            case Operation():
                values = [x for x in step.arguments if isinstance(x, Value)]
                sources.update(dict.fromkeys(step.outputs, values))
            case Loop():
                _find_sources(step.body, sources)
                tests = [inner.condition for inner in step.body.steps if isinstance(inner, Exit)]
                for carry in step.carries:
                    sources[carry.current] = [carry.first, carry.next]
                    sources[carry.last] = [carry.current, *tests]
                sources.update({stack.whole: [stack.entry] for stack in step.stacks})
            case Switch():
                for branch in step.branches:
                    _find_sources(branch, sources)
                sources.update({x.value: [step.selector, *x.options] for x in step.results})


def _keep(block: Block, needed: set[Value]) -> None:
    def kept() -> Iterator[Step]:
        for step in block.steps:
            match step:
                case Operation() if needed.isdisjoint(step.outputs):
                    continue
                case Loop():
                    step.carries[:] = (x for x in step.carries if x.current in needed)
                    step.stacks[:] = (x for x in step.stacks if x.whole in needed)
                    if not step.carries and not step.stacks:
                        continue
                    _keep(step.body, needed)
                case Switch():
                    step.results[:] = (x for x in step.results if x.value in needed)
                    if not step.results:
                        continue
                    for branch in step.branches:
                        _keep(branch, needed)
            yield step

    block.steps = list(kept())


class Lifetimes:
    """Steps are known by their `id`, since equal ones are not the same."""

    def __init__(self, graph: Graph) -> None:
        self._running: list[Step | None] = []  # the current step of each open block
        self._last_read: dict[Value, int] = {}  # by a step of the value's own block
        self._owner: dict[Value, Value] = {}  # of a view's memory
        self._whole: set[Value] = set()  # the values that span all of a new array
        self._last_use: dict[Value, int] = {}  # of an owner's memory, through any view
        self._shared: set[Value] = set()  # the owners whose memory we lose track of
        self._walk(graph.body, graph.outputs)
        self._freed = collections.defaultdict(list)
        for value, step in self._last_read.items():
            if value.step is not None and value.size >= _WORTH_FREEING:
                self._freed[step].append(value)

    def freed_by(self, step: Step) -> list[Value]:
        return self._freed.get(id(step), [])

    def spare_argument(self, call: Operation) -> Value | None:
        """An argument that `call` may write its result into, as nothing reads it afterwards."""
        result = call.outputs[0]
        if not isinstance(call.function, np.ufunc) or call.function.signature or not result.shape:
            return None
        for x in call.arguments:
            fits = x in self._whole and x.shape == result.shape and x.dtype == result.dtype
            owner = self._owner.get(x, x)
            if fits and owner not in self._shared and self._last_use[owner] == id(call):
                return x
        return None

    def _walk(self, block: Block, results: Iterable[Value]) -> None:
        self._running.append(None)
        for step in block.steps:
            self._running[-1] = step
            match step:
                case Operation():
                    self._visit(step)
                case Exit():
                    self._read([step.condition])
                case Loop():
                    self._read([carry.first for carry in step.carries], shared=True)
                    ends = [x.next for x in step.carries] + [x.entry for x in step.stacks]
                    self._walk(step.body, ends)
                case Switch():
                    self._read([step.selector])
                    for i, branch in enumerate(step.branches):
                        self._walk(branch, [merged.options[i] for merged in step.results])
        self._running[-1] = None
        self._read(results, shared=True)
        self._running.pop()

    def _visit(self, call: Operation) -> None:
        values = [x for x in call.arguments if isinstance(x, Value)]
        self._read(values, shared=call.memory is Memory.SHARED)
        if call.memory is Memory.NEW:
            self._whole.update(call.outputs)
        elif call.memory is not Memory.SHARED:
            self._owner[call.outputs[0]] = self._owner.get(values[0], values[0])
            if call.memory is Memory.ALIAS and values[0] in self._whole and values[0].shape:
                self._whole.add(call.outputs[0])

    def _read(self, values: Iterable[Value], *, shared: bool = False) -> None:
        for x in values:
            owner = self._owner.get(x, x)
            self._last_read[x] = id(self._running[x.block.depth])
            self._last_use[owner] = id(self._running[owner.block.depth])
            if shared:
                self._shared.add(owner)


def write_source(graph: Graph) -> tuple[str, dict[str, Any]]:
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
                case Operation():
                    yield f"{self.names(step.outputs)} = {self._expression(step)}"
                case Exit():
                    yield f"if not {self.name(step.condition)}: break"
                case Loop():
                    yield from self._loop(step)
                case Switch():
                    yield from self._switch(step)
            if freed := self._lifetimes.freed_by(step):
                yield f"del {self.names(freed)}"

    def _expression(self, call: Operation) -> str:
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
