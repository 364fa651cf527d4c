"""What a call is, and the one path on the host that runs any call.

    check  ->  `Call`  ->  pad  ->  each stage's program, by NumPy or XLA  ->  trim

A traced call skips all but the check, and runs the stages as one function under `jax.jit`.
The two ways of running round differently. So the choice rests on the call alone: had the cache or
earlier calls a say, a call would not repeat.
"""

import contextlib
import functools
import math
import os
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import jax
import numpy as np
from jax import Array

from jaxmm._host import forks
from jaxmm._host.messages import is_quiet, progress_bar, wants_progress
from jaxmm._host.resources import usable_cores, visible_cores
from jaxmm._inputs.arrays import is_traced
from jaxmm._inputs.labels import Names
from jaxmm._run import cache, lapack, meshes, padding
from jaxmm._run.padding import Size

_Result = TypeVar("_Result")
_CHOICES = {"always": True, "never": False, "auto": None}
_SECONDS_WORTH_A_BAR = 2.0


class Procedure:
    """What a call computes, apart from its arrays. A subclass is a frozen dataclass.

    Its stages are pure functions. The first is `stage(*static, arguments)`, and each later one
    also takes the result of the one before. The last gives a record that has a `layout`.
    """

    stages: ClassVar[tuple[Callable[..., Any], ...]]
    record: ClassVar[Callable[..., Any]]  # makes the `arguments` from their fields
    is_ours: ClassVar[bool] = True  # it runs no code of the user's, so the disk may keep it
    # XLA takes 10 to 25 s, and then saves a third of NumPy's time on one core and most on many.
    worth_compiling: ClassVar[float] = 20.0

    @property
    def static(self) -> tuple[Hashable, ...]:
        return ()

    def seconds(self, shape: Size) -> float:
        """Roughly what NumPy would take on one core, as `benchmarks.speed.uncompiled` measures."""
        return 5e-6 * math.prod(shape)  # for work that goes cell by cell

    def require_room(self, shape: Size, arguments: Any) -> None:
        """Refuse a call on a CPU that the memory is sure to be too small for."""

    def gains_from_threads(self, shape: Size) -> bool:
        """Whether a compiled program's factorisations should use BLAS's threads."""
        return True

    def bucket(self, shape: Size) -> Size:
        return padding.bucket(shape, columns=True)

    def padded(self, arguments: Any, shape: Size) -> Any:
        return padding.resized(arguments, shape)

    def for_columns(self, names: Names | None) -> Self:
        """The same, for columns with these labels."""
        return self

    def whole(self, arguments: Any) -> Any:
        """All the stages, as one function to trace."""
        state: list[Any] = []
        for stage in self.stages:
            state = [stage(*self.static, arguments, *state)]
        return state[0]


class Call(NamedTuple, Generic[_Result]):
    """A call that has passed its checks."""

    procedure: Procedure
    arguments: Any
    shape: Size  # of X
    compile: bool | None = None  # `Options.compile`


class Place(NamedTuple):
    """Where the user has made a call."""

    is_plain: bool  # eager and on one device, so that we may run a program of our own
    device: Any = None  # None if no array is committed to one

    @property
    def runs_on(self) -> Any:
        return self.device or _default_device()


def place_of(given: Any) -> Place:
    forks.require_usable_backend()
    arrays = [x for x in jax.tree.leaves(given) if isinstance(x, Array)]
    if is_traced(arrays) or jax.config.values["jax_disable_jit"]:
        return Place(False)
    # Under jit even a constant is traced, although no argument may be.
    if is_traced(jax.device_put(np.True_)) or not jax.sharding.get_abstract_mesh().empty:
        return Place(False)
    devices = {device for x in arrays if x.committed for device in x.devices()}
    return Place(True, *devices) if len(devices) <= 1 else Place(False)


def run(call: Call[_Result], place: Place, name: str = "") -> _Result:
    """The result, in NumPy's arrays if the call is plain. `name` goes on any progress bar."""
    procedure, arguments, shape, compile = call
    if not place.is_plain:
        return run_traced(procedure, arguments)
    if (device := place.runs_on).platform == "cpu":
        procedure.require_room(shape, arguments)
    seconds, count = procedure.seconds(shape), len(procedure.stages)
    compiled = wants_compiler(compile, seconds, procedure.worth_compiling)
    arguments = procedure.padded(arguments, procedure.bucket(shape))
    shown = count > 1 and seconds > _SECONDS_WORTH_A_BAR and not is_quiet() and wants_progress(None)
    with progress_bar(shown, name, 0, count, "stage") as advance:
        result = run_stages(procedure, arguments, shape, device, compiled, advance)
    return padding.resized(result, shape)


def run_stages(
    procedure: Procedure,
    arguments: Any,
    shape: Size,
    device: Any,
    compiled: bool,
    advance: Callable[[int], Any] = lambda _: None,
) -> Any:
    """One cached program for each stage. Only a CPU can do without compiling.

    The arguments go to the device once, and only the last stage's result comes back.
    """
    state: list[Any] = []
    on_cpu = device.platform == "cpu"
    # Under a container's quota, BLAS's spinning threads would use up the time of the busy ones.
    threaded = procedure.gains_from_threads(shape) and usable_cores() == visible_cores()
    for stage in procedure.stages:
        wanted, kept = (stage, procedure.static, (arguments, *state)), procedure.is_ours
        if on_cpu and not compiled and (program := cache.uncompiled(*wanted, on_disk=kept)):
            state = [evaluate(program, arguments, *state)]
        else:
            executable = cache.program(*wanted, (device,), on_disk=kept)
            arguments, state = jax.device_put((arguments, state), device)
            with lapack.one_thread() if on_cpu and not threaded else contextlib.nullcontext():
                state = [jax.block_until_ready(executable(arguments, *state))]
        advance(1)
    return jax.device_get(state[0])


def run_traced(procedure: Procedure, arguments: Any) -> Any:
    """Under `jit`, without padding."""
    forks.require_xla_for_tracing()
    arguments = on_device(arguments, None)
    shapes = jax.tree.map(lambda x: (x.shape, x.dtype), arguments)
    with meshes.context_of(arguments):
        return _jitted(procedure, shapes)(arguments)


@functools.lru_cache(maxsize=cache.MOST_PROGRAMS)
def _jitted(procedure: Procedure, shapes: Any) -> Callable[[Any], Any]:
    """A `jit` for each signature, so that the least recently used can be freed."""

    def jaxmm_call(arguments: Any) -> Any:
        return meshes.on_each_device(procedure.whole, arguments)

    return jax.jit(jaxmm_call)


def wants_compiler(chosen: bool | None, seconds: float, worth: float) -> bool:
    """`chosen` is `Options.compile`, and `seconds` what the call would take without compiling."""
    if chosen is None:
        value = os.environ.get("JAXMM_COMPILE", "").strip().lower() or "auto"
        if value not in _CHOICES:
            raise ValueError(f"JAXMM_COMPILE must be always, never or auto, not {value!r}.")
        chosen = _CHOICES[value]
    return seconds > worth if chosen is None else chosen


def evaluate(program: Callable[..., Any], *arguments: Any) -> Any:
    """Run an uncompiled program. BLAS gets one thread, since their number changes how it rounds."""
    with lapack.one_thread():
        return program(*arguments)


def on_device(arrays: Any, device: Any) -> Any:
    """Move those that are on the host, by an explicit transfer, which jax.transfer_guard allows."""
    leaves, tree = jax.tree.flatten(arrays)
    moved = iter(forks.device_put([x for x in leaves if not isinstance(x, Array)], device))
    return jax.tree.unflatten(tree, [x if isinstance(x, Array) else next(moved) for x in leaves])


def jit_if_needed(*, n_static: int = 0) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jax.jit` for a short function, which a plain call on a CPU need not compile.

    The first `n_static` arguments are static.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        jitted = jax.jit(function, static_argnums=range(n_static))

        @functools.wraps(function)
        def call(*given: Any) -> Any:
            static, arguments = given[:n_static], given[n_static:]
            place, cells = place_of(arguments), max(map(np.size, jax.tree.leaves(arguments)))
            # Both of its times are far below a procedure's, but their ratio is about the same.
            cost = Procedure().seconds((cells, 1)), Procedure.worth_compiling
            by_numpy = place.is_plain and not wants_compiler(None, *cost)
            if (by_numpy and place.runs_on.platform == "cpu") and (
                program := cache.uncompiled(function, static, arguments, on_disk=False)
            ):
                return forks.device_put(evaluate(program, *arguments), place.device)
            forks.require_xla_for_tracing()
            return jitted(*static, *arguments)

        return call

    return decorate


def _default_device() -> Any:
    [device] = jax.device_put(np.True_).devices()
    return device
