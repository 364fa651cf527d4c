"""Traced fits whose data sets are spread over a mesh of devices."""

import contextlib
import itertools
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.sharding import PartitionSpec

from jaxmm._core.derivatives import refuse_derivative

Function = Callable[[Any], Any]

_CURE = "Pass check_vma=False to shard_map."


def context_of(arguments: Any) -> contextlib.AbstractContextManager[Any]:
    """The arguments' mesh, if the caller has set none. The fit's constants must be on it too."""
    meshes = (jax.typeof(x).sharding.mesh for x in jax.tree.leaves(arguments))
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None or not jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(mesh)


def on_each_device(fit: Function, arguments: Any) -> Any:
    """`fit(arguments)`, such that each device of a mesh fits its share and talks to no other."""
    types = map(jax.typeof, jax.tree.leaves(arguments))
    if axes := tuple({axis: None for x in types for axis in x.mat.varying}):
        return _unchecked(fit, arguments, axes)
    if jax.sharding.get_abstract_mesh().explicit_axes:
        # Constants that were made outside the mesh join it.
        arguments = jax.tree.map(lambda x: jax.reshard(x, jax.typeof(x).sharding.spec), arguments)
        return _with_derivative_of(fit, _split_under_vmap(fit))(arguments)
    return fit(arguments)


def _split_under_vmap(fit: Function) -> Function:
    """`fit`, whose `vmap` over a sharded batch becomes a `shard_map`."""
    batchable = jax.custom_batching.custom_vmap(fit)

    @batchable.def_vmap
    def rule(size: int, batched: list[Any], arguments: Any) -> tuple[Any, Any]:
        [varies] = batched
        batch = jax.vmap(fit, (jax.tree.map(lambda v: 0 if v else None, varies),))
        leaves = itertools.compress(jax.tree.leaves(arguments), jax.tree.leaves(varies))
        axis = next(filter(None, (jax.typeof(x).sharding.spec[0] for x in leaves)), None)
        if axis is None:
            result = _split_under_vmap(batch)(arguments)  # an outer batch may be sharded
        else:
            split = PartitionSpec(axis)
            specs = jax.tree.map(lambda v: split if v else PartitionSpec(), varies)
            spread = jax.shard_map(batch, in_specs=(specs,), out_specs=split, check_vma=False)
            result = spread(jax.reshard(arguments, specs))
        return result, jax.tree.map(lambda _: True, result)

    return batchable


def _with_derivative_of(plain: Function, function: Function) -> Function:
    """`function`, which equals `plain` but has a rule for `vmap` that `grad` cannot pass."""

    def rule(primals: Any, tangents: Any) -> Any:
        (leaves, tree), changes = jax.tree.flatten(primals[0]), jax.tree.leaves(tangents[0])
        moving = {i: dx for i, dx in enumerate(changes) if not isinstance(dx, SymbolicZero)}

        def of_moving(values: dict[int, Any]) -> Any:
            return plain(jax.tree.unflatten(tree, [values.get(i, x) for i, x in enumerate(leaves)]))

        return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))

    differentiable: Any = jax.custom_jvp(lambda arguments: function(arguments))
    differentiable.defjvp(rule, symbolic_zeros=True)
    return differentiable


def _unchecked(fit: Function, arguments: Any, axes: tuple[Any, ...]) -> Any:
    """`fit(arguments)` inside a `shard_map` that checks which values vary along which `axes`.

    It would refuse the solvers' loops, which start from constants and go on to vary.
    """
    # The cast below would transpose to a sum over the devices.
    arguments = refuse_derivative(
        arguments, f"A fit has no derivative inside jax.shard_map with check_vma=True. {_CURE}"
    )
    whole = PartitionSpec()
    try:
        result = jax.shard_map(fit, in_specs=whole, out_specs=whole, check_vma=False)(arguments)
    except ValueError as error:
        if "already manual" not in str(error):
            raise
        raise ValueError(
            "This version of JAX cannot run a fit inside jax.shard_map with check_vma=True."
            f" {_CURE}"
        ) from error
    return lax.pcast(result, axes, to="varying")
