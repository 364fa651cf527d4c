"""Processes that were forked after JAX had started.

A fork copies XLA's pools without their threads, so whatever waits for one waits for ever: a
compilation, a compiled program, or the transfer of a large array. NumPy's programs need none of
them. So here we run those, keep their results on the host, and refuse the rest.
"""

import contextlib
import contextvars
import os
import pathlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax._src import xla_bridge

_FORKED_WITHOUT_EXEC = 0x40  # among the flags of a Linux process

_is_ours_to_trace = contextvars.ContextVar("is_ours_to_trace", default=False)


def after_fork(action: Callable[[], None]) -> Callable[[], None]:
    """Call `action` in each forked child. A lock that another thread held is never freed there."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=action)
    return action


def _was_forked_before_import() -> bool:
    """Only Linux can tell: JAX has started, yet none of its threads is here."""
    process = pathlib.Path("/proc/self")
    with contextlib.suppress(OSError, IndexError, ValueError):
        flags = int((process / "stat").read_bytes().rpartition(b")")[2].split()[6])
        if flags & _FORKED_WITHOUT_EXEC and xla_bridge.backends_are_initialized():
            names = [(thread / "comm").read_bytes() for thread in (process / "task").iterdir()]
            return not any(b"XLA" in name for name in names)
    return False


# `_had_started` is the parent's note for its next child.
_has_lost_xla = _had_started = _was_forked_before_import()


def _before_fork() -> None:
    global _had_started
    _had_started = xla_bridge.backends_are_initialized()


@after_fork
def _in_child() -> None:
    global _has_lost_xla
    _has_lost_xla = _had_started


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork)


def require_xla() -> None:
    if _has_lost_xla:
        raise RuntimeError(
            "JAX cannot run in this worker process, because the process was forked (copied from its"
            " parent) after JAX had started. Start the workers with the spawn method, as in"
            ' multiprocessing.get_context("spawn").Pool(), or use joblib or jaxmm.fit_many. On a'
            " CPU, you can also call the estimator here with NumPy arrays and"
            " options=jaxmm.Options(compile=False)."
        )


def require_xla_for_tracing() -> None:
    """A call that the user traces is about to be compiled."""
    if not _is_ours_to_trace.get():
        require_xla()


def require_usable_backend() -> None:
    """An accelerator's driver does not survive a fork at all."""
    if _has_lost_xla and jax.default_backend() != "cpu":
        require_xla()


@contextlib.contextmanager
def tracing_by_us() -> Iterator[None]:
    """We may go on to run the trace with NumPy, so it is too soon to refuse it."""
    token = _is_ours_to_trace.set(True)
    try:
        yield
    finally:
        _is_ours_to_trace.reset(token)


def device_put(arrays: Any, device: Any = None) -> Any:
    """As JAX's, unless the arrays would never arrive."""
    return arrays if _has_lost_xla else jax.device_put(arrays, device)


def device_get(arrays: Any) -> Any:
    """As JAX's. A large array that was unpickled after the fork has never arrived."""
    if _has_lost_xla:
        held: list[Any] = [x for x in jax.tree.leaves(arrays) if isinstance(x, jax.Array)]
        if not all(x.is_ready() for x in held if not isinstance(x, jax.core.Tracer)):
            require_xla()
    return jax.device_get(arrays)
