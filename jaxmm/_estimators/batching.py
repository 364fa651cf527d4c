"""How a solve is batched under `jax.vmap`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import lax


def in_groups_on_cpu(solve: Callable[..., Any], group_size: int) -> Callable[..., Any]:
    """`solve`, which `vmap` runs in lockstep on an accelerator but in small groups on a CPU.

    In lockstep every data set takes as many steps as the slowest, on arrays that have left the
    cache. A GPU repays that with its width. A CPU does not.
    """
    grouped = jax.custom_batching.custom_vmap(solve)

    @grouped.def_vmap
    def rule(size: int, batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        leaves, tree = jax.tree.flatten(arguments)
        varies = jax.tree.leaves(batched)

        def one(varying: list[Any], solve: Callable[..., Any] = solve) -> Any:
            rest = iter(varying)
            merged = [next(rest) if v else leaf for leaf, v in zip(leaves, varies, strict=True)]
            return solve(*jax.tree.unflatten(tree, merged))

        varying = [leaf for leaf, v in zip(leaves, varies, strict=True) if v]
        # Groups that divide the batch need no second compilation for a remainder.
        group = max(g for g in range(1, group_size + 1) if size % g == 0)
        in_turn = functools.partial(lax.map, one, batch_size=group if group > 1 else None)
        result = lax.platform_dependent(varying, cpu=in_turn, default=jax.vmap(one))
        return result, jax.tree.map(lambda _: True, result)

    return grouped
