"""The line that tells someone who is waiting that XLA is at work."""

import functools
import os
import sys
from collections.abc import Callable
from typing import Any

import jax

from jaxmm._host import forks

_LINE = (
    "jaxmm is compiling its code for this problem, which can take half a minute. To hide this"
    " message, set the environment variable JAXMM_QUIET=1."
)
_PREFIX = "jaxmm_"


def is_watched() -> bool:
    """Whether we run in a terminal or a notebook."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


def is_quiet() -> bool:
    return os.environ.get("JAXMM_QUIET", "").strip().lower() not in ("", "0", "false", "no")


def announce() -> None:
    if is_watched() and not is_quiet():
        # tqdm, if it is in use, must first take its bars off the line.
        write = sys.modules["tqdm"].tqdm.write if sys.modules.get("tqdm") else print
        write(_LINE, file=sys.stderr)
        sys.stderr.flush()


def announced_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit`, with the line if it compiles on its own, as it does under a bare `vmap` or `grad`.

    Only JAX knows whether it will, so we listen for its name.
    """

    def named(*arguments: Any) -> Any:
        _listen()
        return function(*arguments)

    named.__name__ = _PREFIX + function.__name__.lstrip("_")
    jitted = jax.jit(named)

    def call(*arguments: Any) -> Any:
        forks.require_xla_for_tracing()
        return jitted(*arguments)

    return call


@functools.cache
def _listen() -> None:
    def on_start(event: str, value: Any, **details: Any) -> None:
        if event.endswith("backend_compile_duration") and _PREFIX in details.get("fun_name", ""):
            announce()

    jax.monitoring.register_scalar_listener(on_start)
