"""Data sets that share one program, and the tasks that fit them chunk by chunk."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxmm._inputs import padding
from jaxmm._many import hosts, memory, planning, program
from jaxmm._many.job import Arrays, Job
from jaxmm._many.overlap import run_overlapped
from jaxmm._many.results import take
from jaxmm._programs import cache, eager, lapack
from jaxmm._results.calibration import Result

Chunk = tuple[np.ndarray, Result]  # the indices of some data sets, and their fits


@dataclasses.dataclass(frozen=True)
class Group:
    job: Job
    mesh: Mesh
    indices: np.ndarray
    length: int  # of the longest data set
    shape: padding.Shape  # of X in the program

    def uncompiled(self) -> Callable[..., Result] | None:
        """The program that fits one data set without XLA, if there is one."""
        call, arguments = self.job.call, self._arguments(self.indices[:1])
        return cache.uncompiled(program.fit_one, (call,), arguments, on_disk=call.is_ours)

    def in_turn(self, fit_one: Callable[..., Result]) -> Iterator[Chunk]:
        """One data set after another. Threads would wait for Python's lock, and delay Ctrl-C."""
        for [indices] in planning.deal(self.indices, 1, 1, 1):
            fit = eager.evaluate(fit_one, *self._arguments(indices))
            yield indices, self._trimmed(jax.tree.map(lambda x: x[None], fit))

    def _arguments(self, indices: np.ndarray) -> tuple[Any, ...]:
        """Those of `fit_one` for a single index."""
        return self._shared, *take(self._varying(indices), 0)

    def plan(self, budget: float | None, at_most: tuple[int, int] | None = None) -> memory.Plan:
        """Compile. All hosts take the least of their budgets, and so come to the same plan.

        `at_most` bounds the size of a chunk and the threads.
        """
        size = planning.best_size(self.job, self.shape, len(self.indices), self.mesh)
        threads, filler = planning.most_threads(self.mesh), self._varying(np.array([-1]))
        if at_most:
            size, threads = min(size, at_most[0]), min(threads, at_most[1])
        devices = self.mesh.local_devices
        budget = min(memory.budget_on(x, budget, threads, len(devices)) for x in devices)
        plan = memory.plan(
            functools.partial(
                program.compile_chunk, self.job.call, self.mesh, self._shared, filler
            ),
            size,
            threads,
            min(hosts.exchange(self.mesh, float(budget))) - memory.count_bytes(self._shared),
            memory.count_bytes(filler),
        )
        return plan._replace(threads=planning.safe_threads(plan.program, self.mesh, plan.threads))

    def run(self, plan: memory.Plan, keep: Callable[[Chunk], None]) -> None:
        """Between two chunks a core is idle, so all that this thread can do is left to it."""

        def finish(chunk: Chunk) -> None:
            indices, fits = chunk
            keep((indices[indices >= 0], self._trimmed(take(fits, indices >= 0))))

        on_cpu = self.mesh.devices[0].platform == "cpu"
        with lapack.one_thread() if on_cpu else contextlib.nullcontext():
            run_overlapped(self.tasks(plan), plan.threads, finish)

    def tasks(self, plan: memory.Plan) -> Iterator[Callable[[], Chunk]]:
        """Prepare one chunk after another. Any thread may then run its task."""
        is_local = [device.process_index == jax.process_index() for device in self.mesh.devices]
        shared = program.place(self._shared, self.mesh, program.WHOLE)
        x64 = jax.config.values["jax_enable_x64"]  # each thread has its own

        def fit(indices: np.ndarray, inputs: Any) -> Chunk:
            with jax.enable_x64(x64):
                return indices, jax.device_get(plan.program(shared, *inputs))

        for chunk in planning.deal(self.indices, self.mesh.size, plan.size, plan.threads):
            inputs = program.place(self._varying(chunk[is_local].ravel()), self.mesh, program.SPLIT)
            yield functools.partial(fit, chunk.ravel(), inputs)

    @functools.cached_property
    def _shared(self) -> Arrays:
        return self._padded(self.job.shared())

    def _varying(self, indices: np.ndarray) -> tuple[Arrays, np.ndarray]:
        arrays, faults = self.job.varying(indices, self.length)
        return self._padded(arrays), faults

    # What a function of the user's makes of its arguments, and puts into its Fit, is unknown.
    def _padded(self, arrays: Arrays) -> Arrays:
        return padding.pad(arrays, self.shape) if self.job.call.is_ours else arrays

    def _trimmed(self, fits: Result) -> Result:
        shape = self.length, self.job.data.n_columns
        return padding.trim(fits, shape) if self.job.call.is_ours else fits
