"""Data sets that share one program, fitted chunk by chunk on all cores or devices."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Compiled

from jaxmm._many import hosts, planning
from jaxmm._many.job import Job
from jaxmm._many.keywords import Arrays, with_keys
from jaxmm._many.planning import Chunking, budget_on, count_bytes, within_budget
from jaxmm._records.status import Status
from jaxmm._results.result import Result, replaced, take, void_if_faulty
from jaxmm._run import cache, lapack, padding
from jaxmm._run.call import Procedure, evaluate, run_stages, run_traced

_AXIS = "data_sets"
WHOLE, SPLIT = PartitionSpec(), PartitionSpec(_AXIS)
Chunk = tuple[np.ndarray, Result]  # the indices of some data sets, and their fits
_T = TypeVar("_T")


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


def compile_chunk(job: Job, mesh: Mesh, shared: Arrays, entry: Any, size: int) -> Compiled:
    """`fit_chunk` for `size` data sets a device, each shaped like the one in `entry`."""

    def abstract(shape: tuple[int, ...], dtype: Any, spec: PartitionSpec) -> Any:
        return jax.ShapeDtypeStruct(shape, dtype, sharding=NamedSharding(mesh, spec))

    arguments = (
        jax.tree.map(lambda x: abstract(x.shape, x.dtype, WHOLE), shared),
        *jax.tree.map(lambda x: abstract((mesh.size * size, *x.shape[1:]), x.dtype, SPLIT), entry),
    )
    static = job.call.procedure, job.key_impl, mesh
    on_disk = job.is_ours and not mesh.is_multi_process
    with jax.set_mesh(mesh):  # in place of any mesh that the caller has set
        return cache.program(fit_chunk, static, arguments, tuple(mesh.devices), on_disk=on_disk)


def fit_chunk(
    procedure: Procedure, key_impl: Any, mesh: Mesh, shared: Arrays, varying: Arrays, faults: Array
) -> Result:
    """Fit the data sets of `varying`, whose leading axis is split over `mesh`.

    Under `shard_map` each device runs its own loops. Had XLA partitioned one `vmap`, every step
    would end with the devices agreeing on whether to take another.
    """
    fits = jax.shard_map(
        jax.vmap(functools.partial(_fit_one, procedure, key_impl), in_axes=(None, 0, 0)),
        mesh=mesh,
        in_specs=(WHOLE, SPLIT, SPLIT),
        out_specs=SPLIT,
        check_vma=False,  # the solvers' loops start from constants, which do not vary by device
    )(shared, varying, faults)
    if mesh.is_multi_process:  # every host returns every fit
        return lax.with_sharding_constraint(fits, NamedSharding(mesh, WHOLE))
    return fits


def _fit_one(procedure: Procedure, key_impl: Any, shared: Arrays, own: Arrays, fault: Array) -> Any:
    arguments = procedure.record(**with_keys(shared | own, key_impl))
    fit = run_traced(procedure, arguments) if procedure.is_ours else procedure.whole(arguments)
    return void_if_faulty(fit, fault)


def put_on_mesh(arrays: Any, mesh: Mesh, spec: PartitionSpec) -> Any:
    """Put this host's part of `arrays` on its devices."""
    sharding = NamedSharding(mesh, spec)
    if not mesh.is_multi_process:
        return jax.device_put(arrays, sharding)
    return jax.tree.map(lambda x: jax.make_array_from_process_local_data(sharding, x), arrays)


@dataclasses.dataclass(frozen=True)
class Group:
    job: Job
    mesh: Mesh
    indices: np.ndarray
    length: int  # of the longest data set
    shape: padding.Size  # of X in the program

    def outline(self, compiled: bool) -> tuple[Result, bool]:
        """Zeros in the form of one fit, and whether XLA must compile after all.

        They come from the programs or the trace that the fits will go on to use.
        """
        procedure, arrays = self.job.call.procedure, take(self._varying(np.array([-1])), 0)
        state: list[Any] = []
        for stage in () if compiled else procedure.stages:
            arguments = self._arguments(arrays[0]), *state
            program = cache.uncompiled(stage, procedure.static, arguments, on_disk=self.job.is_ours)
            if program is None:
                return self.outline(compiled=True)
            state = [program.out_info]
        if compiled:
            one = functools.partial(_fit_one, procedure, self.job.key_impl)
            state = [jax.eval_shape(one, self._shared, *arrays)]
        return self._trimmed(jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), state[0])), compiled

    def in_turn(self) -> Iterator[Chunk]:
        """As single calls by NumPy. Threads would wait for Python's lock, and delay Ctrl-C."""
        procedure, device = self.job.call.procedure, self.mesh.devices[0]
        for [indices] in planning.deal(self.indices, 1, 1, 1):
            own, fault = take(self._varying(indices), 0)
            fit = run_stages(procedure, self._arguments(own), self.shape, device, compiled=False)
            if fault or fit.status >= Status.NONFINITE_DATA:
                void = cache.uncompiled(void_if_faulty, (), (fit, fault), on_disk=False)
                fit = evaluate(cast(Any, void), fit, fault)
            yield indices, self._trimmed(take(fit, None))

    def _arguments(self, own: Arrays) -> Any:
        return self.job.call.procedure.record(**self._keyed | with_keys(own, self.job.key_impl))

    @functools.cached_property
    def _keyed(self) -> Arrays:
        return with_keys(self._shared, self.job.key_impl)

    def plan(self, budget: float | None, at_most: tuple[int, int] | None = None) -> Chunking:
        """Compile. All hosts take the least of their budgets, and so come to the same plan.

        `at_most` bounds the size of a chunk and the threads.
        """
        size = planning.best_size(self.job, self.shape, len(self.indices), self.mesh)
        threads, filler = planning.most_threads(self.mesh), self._varying(np.array([-1]))
        if at_most:
            size, threads = min(size, at_most[0]), min(threads, at_most[1])
        devices = self.mesh.local_devices
        budget = min(budget_on(x, budget, threads, len(devices)) for x in devices)
        plan = within_budget(
            functools.partial(compile_chunk, self.job, self.mesh, self._shared, filler),
            size,
            threads,
            min(hosts.exchange(self.mesh, float(budget))) - count_bytes(self._shared),
            count_bytes(filler),
        )
        return plan._replace(threads=planning.safe_threads(plan.program, self.mesh, plan.threads))

    def run(self, plan: Chunking, keep: Callable[[Chunk], None]) -> None:
        """Between two chunks a core is idle, so all that this thread can do is left to it."""

        def finish(chunk: Chunk) -> None:
            indices, fits = chunk
            keep((indices[indices >= 0], self._trimmed(take(fits, indices >= 0))))

        on_cpu = self.mesh.devices[0].platform == "cpu"
        with lapack.one_thread() if on_cpu else contextlib.nullcontext():
            run_overlapped(self.tasks(plan), plan.threads, finish)

    def tasks(self, plan: Chunking) -> Iterator[Callable[[], Chunk]]:
        """Prepare one chunk after another. Any thread may then run its task."""
        is_local = [device.process_index == jax.process_index() for device in self.mesh.devices]
        shared = put_on_mesh(self._shared, self.mesh, WHOLE)
        x64 = jax.config.values["jax_enable_x64"]  # each thread has its own

        def fit(indices: np.ndarray, inputs: Any) -> Chunk:
            with jax.enable_x64(x64):
                return indices, jax.device_get(plan.program(shared, *inputs))

        for chunk in planning.deal(self.indices, self.mesh.size, plan.size, plan.threads):
            inputs = put_on_mesh(self._varying(chunk[is_local].ravel()), self.mesh, SPLIT)
            yield functools.partial(fit, chunk.ravel(), inputs)

    @functools.cached_property
    def _shared(self) -> Arrays:
        return self._padded(self.job.shared)

    def _varying(self, indices: np.ndarray) -> tuple[Arrays, np.ndarray]:
        arrays, faults = self.job.varying(indices, self.length)
        return self._padded(arrays), faults

    # What a function of the user's makes of its arguments, and puts into its Fit, is unknown.
    def _padded(self, arrays: Arrays) -> Arrays:
        return padding.pad(arrays, self.shape) if self.job.is_ours else arrays

    def _trimmed(self, fits: Result) -> Result:
        if not self.job.is_ours:
            return fits
        fits = padding.resized(fits, (self.length, self.job.data.n_columns))
        return replaced(fits, estimator=self.job.name)


def run_overlapped(
    tasks: Iterator[Callable[[], _T]], threads: int, keep: Callable[[_T], None]
) -> None:
    """Run `threads` tasks at once, while this thread prepares the next and keeps the results.

    JAX's own asynchrony is not enough: it runs one thread's programs in order, and on a GPU the
    thread that launches a loop waits for its end. A failure costs no task already begun.
    """
    running: list[Future[_T]] = []
    with ThreadPoolExecutor(threads, "jaxmm") as pool:
        try:
            for task in tasks:
                running.append(pool.submit(task))
                if len(running) > threads:
                    wait(running, return_when=FIRST_COMPLETED)
                for future in [future for future in running if future.done()]:
                    running.remove(future)
                    keep(future.result())
        finally:
            for future in running:
                if future.exception() is None:
                    keep(future.result())
    for future in running:
        future.result()  # raises what the task did
