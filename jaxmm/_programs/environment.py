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

# Every setting counts unless it is known to leave a program as it is, so a new one is safe.
_HARMLESS = re.compile(
    "_log|cache|guard|debug|dump|traceback|color|no_tracing|pallas|mosaic|platform|_devices?$"
)
_SETTINGS = sorted(name for name in jax.config.values if not _HARMLESS.search(name))
_VARIABLES = "XLA_FLAGS", "LIBTPU_INIT_ARGS"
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
        [os.environ.get(name) for name in _VARIABLES],
        [(d.id, d.platform, d.device_kind, d.client.platform_version) for d in devices],
        (platform.system(), platform.machine(), _processor(), usable_cores()),
    )


def usable_cores() -> int:
    """The cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@functools.cache
def _processor() -> list[str]:
    """The CPU's model and instruction sets. Where the system keeps them to itself, the host."""
    with contextlib.suppress(OSError):
        lines = pathlib.Path("/proc/cpuinfo").read_text().splitlines()
        if found := {line for line in lines if line.partition(":")[0].strip() in _CPU_FIELDS}:
            return sorted(found)
    return [platform.node(), platform.processor()]
