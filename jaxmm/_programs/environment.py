"""All that a program depends on besides its arguments."""

import contextlib
import functools
import hashlib
import os
import pathlib
import platform
import re
import sys
from collections.abc import Sequence
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.extend.backend import get_compile_options

from jaxmm._host.resources import usable_cores, visible_cores

# Every setting counts unless it is known to leave a program as it is, so a new one is safe.
_HARMLESS = re.compile(
    "_log|cache|guard|debug|dump|traceback|color|no_tracing|pallas|mosaic|platform|_devices?$"
)
_SETTINGS = sorted(name for name in jax.config.values if not _HARMLESS.search(name))
_VARIABLES = "LIBTPU_INIT_ARGS", "NPROC", "PJRT_NPROC"
_CPU_FIELDS = "model name", "flags", "Features", "CPU part", "isa", "cpu", "features"


def digest_source(package: pathlib.Path) -> str | None:
    """None if there is no source to read, as in a frozen application."""
    paths, digest = sorted(package.rglob("*.py")), hashlib.sha256()
    try:
        for path in paths:
            digest.update(repr((path.relative_to(package).parts, path.read_bytes())).encode())
    except OSError:
        return None
    return digest.hexdigest() if paths else None


# Read on import: by the first fit, the files may no longer be the code that is running.
SOURCE = digest_source(pathlib.Path(__file__).parents[1])


def settings() -> tuple[Any, ...]:
    """The values, in this thread and context, of JAX's settings that can change a program."""
    values = jax.config.values
    return tuple(values[name] for name in _SETTINGS)


def describe(devices: Sequence[Any]) -> tuple[Any, ...]:
    """The software and the hardware, which another process may have otherwise."""
    return (
        SOURCE,
        (jax.__version__, jaxlib.__version__, np.__version__, sys.version),
        (_xla_flags(), _as_xla_started()) if devices else None,
        [(d.id, d.platform, d.device_kind, d.client.platform_version) for d in devices],
        (platform.system(), platform.machine(), _processor(), usable_cores()),
    )


def _xla_flags() -> bytes:
    """Those that XLA really has. It read `XLA_FLAGS` when it started, and never will again."""
    return get_compile_options(num_replicas=1, num_partitions=1).SerializeAsString()


@functools.cache
def _as_xla_started() -> tuple[Any, ...]:
    """What it also read only once, but does not tell. Our first program is the nearest we get."""
    return visible_cores(), [os.environ.get(name) for name in _VARIABLES]


@functools.cache
def _processor() -> list[str]:
    """The CPU's model and instruction sets. Where the system keeps them to itself, the host."""
    with contextlib.suppress(OSError):
        lines = pathlib.Path("/proc/cpuinfo").read_text().splitlines()
        if found := {line for line in lines if line.partition(":")[0].strip() in _CPU_FIELDS}:
            return sorted(found)
    return [platform.node(), platform.processor()]
