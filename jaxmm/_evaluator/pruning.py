"""Drops each step, and each variable of a loop, that no result depends on."""

from collections.abc import Iterator

from jaxmm._evaluator.graph import Block, Call, Exit, Graph, Loop, Step, Switch, Value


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
            case Call():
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
                case Call() if needed.isdisjoint(step.outputs):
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
