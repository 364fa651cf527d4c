"""The computation. Compiled, it is `vmap` on each device, and `shard_map` over the devices."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Compiled

from jaxmm._engine.report.estimate import void_if_faulty
from jaxmm._estimators.calling import Unfitted
from jaxmm._inputs import padding
from jaxmm._many.job import Arrays, Job
from jaxmm._many.keywords import Call
from jaxmm._programs import cache
from jaxmm._records.ensemble import Plan
from jaxmm._records.request import Settings
from jaxmm._results.calibration import Result

_AXIS = "data_sets"
WHOLE, SPLIT = PartitionSpec(), PartitionSpec(_AXIS)


def make_mesh(devices: Sequence[Any] | None) -> Mesh:
    """One axis over `devices`, with each host's side by side."""
    if devices is None:
        default = jax.config.jax_default_device  # type: ignore[attr-defined]
        devices = [default] if isinstance(default, jax.Device) else jax.devices(default)
    if not (
        isinstance(devices, Sequence | np.ndarray)
        and all(isinstance(device, jax.Device) for device in devices)
        and len({device.platform for device in devices}) == 1
        and len(set(devices)) == len(devices)
    ):
        raise ValueError(
            "devices must be a list of distinct JAX devices of one kind, such as"
            f" jax.devices()[:2], not {devices!r}."
        )
    hosts = {device.process_index for device in devices}
    if hosts != {jax.process_index()} and len(hosts) != jax.process_count():
        raise ValueError("devices must come from every process, or from this one alone.")
    return Mesh(np.array(sorted(devices, key=lambda device: device.process_index)), (_AXIS,))


def compile_chunk(call: Call, mesh: Mesh, shared: Arrays, entry: Any, size: int) -> Compiled:
    """`fit_chunk` for `size` data sets a device, each shaped like the one in `entry`."""

    def abstract(shape: tuple[int, ...], dtype: Any, spec: PartitionSpec) -> Any:
        return jax.ShapeDtypeStruct(shape, dtype, sharding=NamedSharding(mesh, spec))

    arguments = (
        jax.tree.map(lambda x: abstract(x.shape, x.dtype, WHOLE), shared),
        *jax.tree.map(lambda x: abstract((mesh.size * size, *x.shape[1:]), x.dtype, SPLIT), entry),
    )
    on_disk = call.is_ours and not mesh.is_multi_process
    with jax.set_mesh(mesh):  # in place of any mesh that the caller has set
        return cache.program(
            fit_chunk, (call, mesh), arguments, tuple(mesh.devices), on_disk=on_disk
        )


def fit_chunk(call: Call, mesh: Mesh, shared: Arrays, varying: Arrays, faults: Array) -> Result:
    """Fit the data sets of `varying`, whose leading axis is split over `mesh`.

    Under `shard_map` each device runs its own loops. Had XLA partitioned one `vmap`, every step
    would end with the devices agreeing on whether to take another.
    """
    fits = jax.shard_map(
        jax.vmap(functools.partial(fit_one, call), in_axes=(None, 0, 0)),
        mesh=mesh,
        in_specs=(WHOLE, SPLIT, SPLIT),
        out_specs=SPLIT,
        check_vma=False,  # the solvers' loops start from constants, which do not vary by device
    )(shared, varying, faults)
    if mesh.is_multi_process:  # every host returns every fit
        return lax.with_sharding_constraint(fits, NamedSharding(mesh, WHOLE))
    return fits


def fit_one(call: Call, shared: Arrays, varying: Arrays, fault: Array) -> Result:
    return void_if_faulty(call(**shared | varying), fault)


def place(arrays: Any, mesh: Mesh, spec: PartitionSpec) -> Any:
    """Put this host's part of `arrays` on its devices."""
    sharding = NamedSharding(mesh, spec)
    if not mesh.is_multi_process:
        return jax.device_put(arrays, sharding)
    return jax.tree.map(lambda x: jax.make_array_from_process_local_data(sharding, x), arrays)


def check(job: Job, shared: Arrays, length: int) -> Settings | Plan | None:
    """Raise what a single call with `length` rows would. Only our estimators have settings."""

    def settings(X: Any, y: Any, **arrays: Any) -> Any:
        return job.call.estimator(Unfitted(X), y, **job.call.with_keywords(arrays))

    found = _traced(settings if job.call.is_ours else job.call, job, shared, length)
    return found if job.call.is_ours else None


def outline(job: Job, shared: Arrays, length: int, shape: padding.Shape) -> Result:
    """The shapes and types of the fit to one data set of `length` rows."""
    if not job.call.is_ours:
        return _traced(job.call, job, shared, length)
    # At the padded `shape`, so that the program can reuse this trace.
    arrays = padding.pad(one_data_set(job, shared, length), shape)
    traced = jax.eval_shape(lambda arrays: job.call(**arrays), arrays)
    zeros = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), traced)
    return padding.trim(zeros, (length, job.data.n_columns))


def _traced(function: Callable[..., Any], job: Job, shared: Arrays, length: int) -> Any:
    """Shared keywords and groups are concrete here, and so are checked as in a single call."""
    keywords = {k: x for k, x in shared.items() if k in job.shared_keywords or k == "groups"}
    arrays = {k: x for k, x in one_data_set(job, shared, length).items() if k not in keywords}
    return jax.eval_shape(lambda arrays: function(**keywords, **arrays), arrays)


def one_data_set(job: Job, shared: Arrays, length: int) -> Arrays:
    """All the array arguments of one filler."""
    varying, _ = job.varying(np.array([-1]), length)
    return shared | jax.tree.map(lambda x: x[0], varying)
