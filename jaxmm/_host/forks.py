"""Forked processes, in which JAX can hang.

A fork copies XLA's pools without their threads, so whatever waits for one waits for ever: a
compilation, a compiled program, or the transfer of a large array. NumPy's programs need none of
them. So there we run those, keep their results on the host, and refuse the rest.
"""

import contextlib
import contextvars
import multiprocessing
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax

_forked_here = False
_is_ours_to_trace = contextvars.ContextVar("is_ours_to_trace", default=False)


def after_fork(action: Callable[[], None]) -> Callable[[], None]:
    """Call `action` in each forked child. A lock that another thread held is never freed there."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=action)
    return action


@after_fork
def _note_fork() -> None:
    global _forked_here
    _forked_here = True


def is_forked() -> bool:
    """`multiprocessing` knows even if jaxmm was imported later. A fork server runs no JAX."""
    method = multiprocessing.parent_process() and multiprocessing.get_start_method(allow_none=True)
    return method == "fork" or (_forked_here and method != "forkserver")


def require_xla() -> None:
    if is_forked():
        raise RuntimeError(
            "jaxmm cannot compile in this worker process, because JAX can hang in a process that"
            " was forked (copied from its parent). Start the workers with the spawn method, as in"
            ' multiprocessing.get_context("spawn").Pool(), or use joblib or jaxmm.fit_many. On a'
            " CPU, you can also call the estimator here with NumPy arrays and"
            " options=jaxmm.Options(compile=False)."
        )


def require_xla_for_tracing() -> None:
    """A call that the user traces is about to be compiled."""
    if not _is_ours_to_trace.get():
        require_xla()


@contextlib.contextmanager
def tracing_by_us() -> Iterator[None]:
    """We may go on to run the trace with NumPy, so it is too soon to refuse it."""
    token = _is_ours_to_trace.set(True)
    try:
        yield
    finally:
        _is_ours_to_trace.reset(token)


def require_usable_backend() -> None:
    """An accelerator's driver does not survive a fork at all."""
    if is_forked() and jax.default_backend() != "cpu":
        require_xla()


def device_put(arrays: Any, device: Any = None) -> Any:
    """As JAX's, unless the arrays would never arrive."""
    return arrays if is_forked() else jax.device_put(arrays, device)


def device_get(arrays: Any) -> Any:
    """As JAX's. A large array that was unpickled after the fork has never arrived."""
    if is_forked():
        held: list[Any] = [x for x in jax.tree.leaves(arrays) if isinstance(x, jax.Array)]
        if not all(x.is_ready() for x in held if not isinstance(x, jax.core.Tracer)):
            require_xla()
    return jax.device_get(arrays)
