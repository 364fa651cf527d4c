"""The cache folder: bytes by key, bounded in size, and private to the user.

An entry is code, so it is read only if no other user can have written it. Nothing that goes wrong
here is an error, since the caller can make it anew. The `jaxmm` logger says what happened.
"""

import contextlib
import functools
import hashlib
import logging
import os
import pathlib
import platform
import re
import stat
import sys
import tempfile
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
_MOST_BYTES = 2**29
_OFF = "", "0", "off", "false", "no", "none"
# The folder may be one that holds the user's own files too.
_OURS = re.compile(r"[0-9a-f]{64}\.(program|\w+\.draft)")
_CHECKSUM_BYTES = 32

_logger = logging.getLogger("jaxmm")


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


def jax_settings() -> tuple[Any, ...]:
    """The values, in this thread and context, of JAX's settings that can change a program."""
    values = jax.config.values
    return tuple(values[name] for name in _SETTINGS)


def describe_machine(devices: Sequence[Any]) -> tuple[Any, ...]:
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


def cache_folder() -> pathlib.Path | None:
    """Where the cache is; None if it is turned off, or belongs in a home that the user lacks."""
    try:
        if (chosen := os.environ.get("JAXMM_CACHE")) is not None:
            return None if chosen.lower() in _OFF else pathlib.Path(chosen).expanduser()
        if os.path.isabs(base := os.environ.get("XDG_CACHE_HOME", "")):
            return pathlib.Path(base, "jaxmm")
        import platformdirs  # here, so that a checkout whose cache is named runs without it

        default = platformdirs.user_cache_path("jaxmm", appauthor=False)
    except (KeyError, OSError, RuntimeError, ValueError) as error:  # each system has its own
        _logger.info("There is no folder for the cache, so set JAXMM_CACHE: %s", error)
        return None
    return default if default.is_absolute() else None  # an older platformdirs leaves the "~"


def read_entry(folder: pathlib.Path, key: str) -> bytes | None:
    """What was written under `key`, if it is there, intact and to be trusted."""
    path = _path(folder, key)
    try:
        _check_private(folder, folder.stat())
        with open(path, "rb", opener=_open_plainly) as file:
            _check_private(path, os.fstat(file.fileno()))  # of the very file that is read
            checksum, content = file.read(_CHECKSUM_BYTES), file.read()
    except OSError as error:
        _logger.info("No program was read from the cache: %s", error)
        return None
    if checksum != _checksum(key, content):
        _logger.info("%s is damaged.", path)
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # the least recently used go first
    return content


def prepare_folder(folder: pathlib.Path) -> bool:
    """Create the folder if need be, and say whether entries may be written to it."""
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        _check_private(folder, folder.stat())
    except OSError as error:
        _logger.info("The cache cannot be used: %s", error)
        return False
    return os.access(folder, os.W_OK)


def write_entry(folder: pathlib.Path, key: str, content: bytes) -> None:
    """Put `content` under `key` atomically, in a prepared folder, if there is room."""
    path, size = _path(folder, key), _CHECKSUM_BYTES + len(content)
    if size > _MOST_BYTES:
        return
    try:
        _shrink(folder, _MOST_BYTES - size)
        descriptor, draft = tempfile.mkstemp(".draft", f"{path.stem}.", folder)
        try:
            with open(descriptor, "wb") as file:
                file.write(_checksum(key, content) + content)
            os.replace(draft, path)
        finally:
            pathlib.Path(draft).unlink(missing_ok=True)
    except OSError as error:
        _logger.info("No program was written to the cache: %s", error)


def _path(folder: pathlib.Path, key: str) -> pathlib.Path:
    return folder / f"{hashlib.sha256(key.encode()).hexdigest()}.program"


def _checksum(key: str, content: bytes) -> bytes:
    """Of the key too, so that no entry passes for another."""
    return hashlib.sha256(key.encode() + b"\0" + content).digest()


def _open_plainly(path: str, flags: int) -> int:
    """Follow no link, and wait for no pipe."""
    return os.open(path, flags | getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_NONBLOCK", 0))


def _check_private(path: pathlib.Path, status: os.stat_result) -> None:
    if hasattr(os, "geteuid"):
        shared = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
        private = status.st_uid == os.geteuid() and not shared
    else:  # Windows has no such modes, but keeps a user's profile from the others
        private = path.resolve().is_relative_to(os.path.expanduser("~"))
    if not private:
        raise PermissionError(f"another user could write to {path}")


def _shrink(folder: pathlib.Path, size: int) -> None:
    """Delete all but the newest `size` bytes of entries, and of drafts that killed writers left."""
    entries = []
    for path in folder.iterdir():
        if _OURS.fullmatch(path.name):
            with contextlib.suppress(FileNotFoundError):  # another process was quicker
                status = path.lstat()
                entries.append((status.st_mtime_ns, status.st_size, path))
    for _, taken, path in sorted(entries, reverse=True):
        if (size := size - taken) < 0:
            path.unlink(missing_ok=True)
