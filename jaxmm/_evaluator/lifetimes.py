"""When each array is last needed, so that it can be freed, or overwritten by a new result."""

import collections
from collections.abc import Iterable

import numpy as np

from jaxmm._evaluator.graph import Block, Call, Exit, Graph, Loop, Memory, Step, Switch, Value

_WORTH_FREEING = 256  # entries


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

    def spare_argument(self, call: Call) -> Value | None:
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
                case Call():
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

    def _visit(self, call: Call) -> None:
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
