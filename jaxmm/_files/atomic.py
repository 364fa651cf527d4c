"""Writing a file so that it is either whole or as it was, even after a power cut."""

import contextlib
import errno
import os
import pathlib
import stat
import uuid
from collections.abc import Iterator
from typing import IO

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
