"""LAPACK, which factorises for a CPU's programs, and has threads of its own."""

import contextlib
import functools
import importlib
import math
import re
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jaxlib
import numpy as np
import threadpoolctl
from jax.stages import Compiled

from jaxmm._host import forks

_CALL = re.compile(r'= \(?\w+\[([\d,]*)\].* custom_call_target="lapack_')


def once_a_program(ask: Callable[[Compiled], int]) -> Callable[[Compiled], int]:
    """Keep the answer on the program, so that it lives as long and no longer."""
    name = f"_jaxmm_{ask.__name__}"

    @functools.wraps(ask)
    def remembered(program: Compiled) -> int:
        if not hasattr(program, name):
            setattr(program, name, ask(program))
        return getattr(program, name)

    return remembered


@functools.cache
def bind() -> None:
    """JAX binds LAPACK when it lowers a factorisation. Without that a loaded program crashes."""
    square = jax.ShapeDtypeStruct((2, 2), np.float32)
    factorise = functools.partial(jax.lax.linalg.cholesky, symmetrize_input=False)
    jax.jit(factorise).trace(square).lower(lowering_platforms=("cpu",))


@once_a_program
def count_batched_calls(program: Compiled) -> int:
    shapes = (map(int, found.split(",")[:-2]) for found in _CALL.findall(program.as_text() or ""))
    return sum(math.prod(batch) > 1 for batch in shapes)


def count_blocking_calls(program: Compiled) -> int:
    """The calls that hold a thread of XLA's pool while they wait for that pool.

    Before jaxlib 0.12 a batched one does, and as many at once as there are cores wait for ever.
    """
    return count_batched_calls(program) if jaxlib.version.__version_info__ < (0, 12) else 0


class _OneThread:
    """Holds BLAS to one thread for as long as any of our calls asks for it, on any thread.

    Its idle threads spin. On small matrices they gain nothing, and take the cores from other fits.
    """

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._shared: list[tuple[Any, int]] = []  # the limits that the last user puts back
        forks.after_fork(lambda: setattr(self, "_lock", threading.Lock()))

    @functools.cached_property
    def _libraries(self) -> list[Any]:
        importlib.import_module("scipy.linalg")  # whose LAPACK is XLA's too
        return threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        own: list[tuple[Any, int]] = []
        with self._lock:
            for library in self._libraries:
                if (before := library.get_num_threads()) not in (1, None):
                    _set_threads(library, 1)
                    (self._shared if _holds_everywhere(library) else own).append((library, before))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    own, self._shared = own + self._shared, []
                for library, before in own:
                    _set_threads(library, before)


@functools.cache
def _holds_everywhere(library: Any) -> bool:
    """Whether the limit of 1 that was just set holds on other threads. MKL's does not."""
    seen: list[int] = []
    other = threading.Thread(target=lambda: seen.append(library.get_num_threads()))
    other.start()
    other.join()
    return seen == [1]


def _set_threads(library: Any, count: int) -> None:
    """A recent threadpoolctl lets only one thread set OpenBLAS, until it is told to forget it."""
    release = getattr(library, "clear_controlling_thread", lambda force: None)
    release(force=True)
    library.set_num_threads(count)
    release(force=True)


one_thread = _OneThread()
