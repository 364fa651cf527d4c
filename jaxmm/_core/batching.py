"""How a solve is batched under `jax.vmap`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import lax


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
    return lax.platform_dependent(batch, cpu=functools.partial(lax.map, one), default=jax.vmap(one))
