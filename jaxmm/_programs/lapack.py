"""LAPACK, which factorises for a CPU's programs, and has threads of its own."""

import contextlib
import functools
import importlib
import math
import re
import threading
from collections.abc import Iterator
from typing import Any

import jax
import jaxlib
import numpy as np
import threadpoolctl
from jax.stages import Compiled

from jaxmm._host import forks
from jaxmm._programs.facts import once_a_program

_CALL = re.compile(r'= \(?\w+\[([\d,]*)\].* custom_call_target="lapack_')


@functools.cache
def start() -> None:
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
    """Holds BLAS to one thread for as long as any of our calls asks for it.

    Its idle threads spin. On small matrices they gain nothing, and take the cores from other fits.
    """

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._limit: Any = None
        forks.after_fork(lambda: setattr(self, "_lock", threading.Lock()))

    @functools.cached_property
    def _libraries(self) -> threadpoolctl.ThreadpoolController:
        importlib.import_module("scipy.linalg")  # whose LAPACK is XLA's too
        return threadpoolctl.ThreadpoolController()

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if self._users == 0:
                self._limit = self._libraries.limit(limits=1, user_api="blas")
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    self._limit.restore_original_limits()


one_thread = _OneThread()
