"""Files on a disk that may fail: writing one whole or not at all, and reading a damaged one.

Only bytes that were read can show damage. An error of the system is no verdict on a file.
"""

import contextlib
import errno
import math
import os
import pathlib
import stat
import uuid
import zipfile
from collections.abc import Iterator
from typing import IO

import numpy as np

from jaxmm._host.resources import require_memory
from jaxmm._records import limits

# How Windows, and some network file systems, decline to open or sync a folder.
_UNSUPPORTED = errno.EACCES, errno.EPERM, errno.EBADF, errno.EINVAL, errno.ENOTSUP, errno.ENOSYS


@contextlib.contextmanager
def replacing(path: pathlib.Path) -> Iterator[IO[bytes]]:
    """A new file, which takes the place of `path` once it is whole and on the disk."""
    path = path.resolve()  # a symbolic link keeps pointing at the file
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Name a file in it.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {path.parent}. Create it first.")
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            if path.exists():
                draft.chmod(path.stat().st_mode)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except BaseException:
        _discard(draft)
        raise
    _sync(path.parent)


def _discard(draft: pathlib.Path) -> None:
    """Quietly, so that the error which the caller sees is the one that stopped the write."""
    with contextlib.suppress(OSError):
        draft.chmod(stat.S_IREAD | stat.S_IWRITE)  # Windows deletes no read-only file
    with contextlib.suppress(OSError):
        draft.unlink()


def _sync(folder: pathlib.Path) -> None:
    """A rename is on the disk only once its folder is."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise


class DamagedFileError(ValueError):
    """The file holds no intact fit."""


@contextlib.contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[zipfile.ZipFile]:
    """The archive, once its checksums hold. Whatever then fails on its content is damage too."""
    with open(os.fspath(path), "rb") as file:
        reader = _Reader(file)
        try:
            archive = zipfile.ZipFile(reader)
            _check_sizes(archive, reader.size, path)
            if (entry := archive.testzip()) is not None:
                raise ValueError(f"{entry} fails its checksum")
            yield archive
        except MemoryError:
            raise
        except Exception as error:  # zipfile, NumPy and json each fail in many ways on bad bytes
            if isinstance(failure := reader.failure or error, OSError):
                failure.add_note(
                    f"The operating system could not read {path}. The file itself may well be"
                    " intact."
                )
                raise failure from None
            raise DamagedFileError(
                f"{path} is damaged, or was not written by jaxmm.save ({error}). Copy the file"
                " again, or refit."
            ) from error


def read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """NumPy would make room for the shape in the array's header before it looks for the data."""
    entry = archive.getinfo(f"{name}.npy")
    with archive.open(entry) as file:
        is_first_version = np.lib.format.read_magic(file) == (1, 0)
        shape, _, dtype = (
            np.lib.format.read_array_header_1_0(file)
            if is_first_version
            else np.lib.format.read_array_header_2_0(file)
        )
        if math.prod(shape) * max(dtype.itemsize, 1) > entry.file_size:
            raise ValueError(f"{name} claims the shape {shape}, in {entry.file_size:,} bytes")
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)


def _check_sizes(archive: zipfile.ZipFile, size: int, path: str | os.PathLike[str]) -> None:
    entries = archive.infolist()
    # zipfile unpacks any other method without regard to the size that is claimed.
    if any(x.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for x in entries):
        raise ValueError("it is compressed by a method that .npz files do not use")
    unpacked = sum(x.file_size for x in entries)
    if unpacked > max(limits.UNPACKED_BYTES, limits.UNPACKING_FACTOR * size):
        raise ValueError(f"its {size:,} bytes claim to hold {unpacked:,}")
    require_memory(unpacked, f"Loading {path}", "Open it on a computer with more memory.")


class _Reader:
    """A file that keeps the system's errors apart from those of its content.

    zipfile takes a failed read for a bad archive. And given a bad archive, it asks for places and
    lengths that make the system fail.
    """

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._position = file, 0
        self.size = file.seek(0, os.SEEK_END)
        self.failure: OSError | None = None

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        position = offset + (0, self._position, self.size)[whence]
        if not 0 <= position <= self.size:
            raise ValueError("it is too short for its own directory")
        self._position = position
        return position

    def read(self, count: int = -1, /) -> bytes:
        left = self.size - self._position
        try:
            self._file.seek(self._position)
            content = self._file.read(left if count < 0 else min(count, left))
        except OSError as error:
            self.failure = error
            raise
        self._position += len(content)
        return content
