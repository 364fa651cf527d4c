"""How the solvers are batched under `jax.vmap`: in turn on a CPU, and in lockstep on a GPU."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

_State = TypeVar("_State")
# A step on this many numbers keeps an H100 busy, as `benchmarks.gpu.profile` measures it.
_FULL_STEP = 2**26
_LOCKSTEP = "jaxmm_lockstep"  # the name of the axis along which `over_batch` runs in lockstep


def in_turn_on_cpu(solve: Callable[..., Any]) -> Callable[..., Any]:
    """`solve`, which `vmap` runs in lockstep on an accelerator, but in turn on a CPU.

    In lockstep every data set takes as many steps as the slowest, on arrays that have left the
    cache. A GPU repays that with its width. A CPU does not, even in groups of four.
    """
    batchable = jax.custom_batching.custom_vmap(solve)

    @batchable.def_vmap
    def rule(size: int, batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        leaves, tree = jax.tree.flatten(arguments)
        varies = jax.tree.leaves(batched)

        def one(varying: list[Any]) -> Any:
            rest = iter(varying)
            merged = [next(rest) if v else leaf for leaf, v in zip(leaves, varies, strict=True)]
            return solve(*jax.tree.unflatten(tree, merged))

        varying = [leaf for leaf, v in zip(leaves, varies, strict=True) if v]
        result = over_batch(one, varying)
        return result, jax.tree.map(lambda _: True, result)

    return batchable


def over_batch(one: Callable[[Any], Any], batch: Any) -> Any:
    """`one` for each entry. A CPU must not batch LAPACK: before jaxlib 0.12 that can deadlock."""
    in_turn, in_lockstep = functools.partial(lax.map, one), jax.vmap(one, axis_name=_LOCKSTEP)
    return lax.platform_dependent(batch, cpu=in_turn, default=in_lockstep)


def while_unfinished(
    unfinished: Callable[[_State], Array],
    step: Callable[[_State], _State],
    state: _State,
    size: int,
) -> _State:
    """`lax.while_loop`, for a `step` that passes over about `size` numbers.

    In lockstep a plain loop steps every data set until the last has finished, and among thousands
    that one takes ten times the usual steps. This one steps only a window of unfinished data sets,
    which is just wide enough to fill a GPU. The next in line takes the place of one that finishes.
    """
    try:
        lax.axis_size(_LOCKSTEP)
    except NameError:  # a single fit should not pay for tracing what follows
        return lax.while_loop(unfinished, step, state)
    (test, of_test), (advance, of_step) = (_without_closure(f, state) for f in (unfinished, step))

    def alone(given: Any, state: _State) -> _State:
        return lax.while_loop(lambda x: test(given[0], x), lambda x: advance(given[1], x), state)

    loop = jax.custom_batching.custom_vmap(alone)

    @loop.def_vmap
    def rule(count: int, batched: list[Any], given: Any, state: _State) -> tuple[_State, Any]:
        def for_all(x: Array, varies: bool) -> Array:
            return x if varies else jnp.broadcast_to(x, (count, *x.shape))

        state, width = jax.tree.map(for_all, state, batched[1]), _window(size)
        axes = jax.tree.map(lambda varies: 0 if varies else None, batched[0])
        are_due, advance_all = jax.vmap(test, (axes[0], 0)), jax.vmap(advance, (axes[1], 0))

        def step_window(carried: tuple[Array, _State]) -> tuple[Array, _State]:
            # Places that no data set needs lie beyond the end, so nothing is written for them.
            places = jnp.arange(count, dtype=jnp.int32)
            index = jnp.sort(jnp.where(carried[0], places, count + places))[:width]

            def read(x: Array, varies: bool = True) -> Array:
                return jnp.take(x, index, axis=0, mode="clip") if varies else x

            def write(x: Array, new: Array) -> Array:
                return x.at[index].set(new, mode="drop", unique_indices=True)

            # Without the barrier XLA would read inside the write, and so copy the whole batch.
            own, part = lax.optimization_barrier(
                (jax.tree.map(read, given, batched[0]), jax.tree.map(read, carried[1]))
            )
            part = advance_all(own[1], part)
            return jax.tree.map(write, carried, (are_due(own[0], part), part))

        if count <= width:
            state = jax.vmap(alone, (axes, 0))(given, state)
        else:
            start = are_due(given[0], state), state
            state = lax.while_loop(lambda carried: jnp.any(carried[0]), step_window, start)[1]
        return state, jax.tree.map(lambda _: True, state)

    return loop((of_test, of_step), state)


def _window(size: int) -> int:
    return 2 ** max(round(math.log2(_FULL_STEP / size)), 0)


def _without_closure(function: Callable[[Any], Any], example: Any) -> tuple[Callable, list[Array]]:
    """A function of the arrays that `function` closes over and of its argument, and those arrays.

    Under `jit` its trace is one equation, which costs nothing to replay.
    """
    traced, result = jax.make_jaxpr(jax.jit(function), return_shape=True)(example)

    def converted(arrays: list[Array], argument: Any) -> Any:
        leaves = jax.core.eval_jaxpr(traced.jaxpr, arrays, *jax.tree.leaves(argument))
        return jax.tree.unflatten(jax.tree.structure(result), leaves)

    return converted, list(traced.consts)
