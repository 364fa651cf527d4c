"""What the processes of a `jax.distributed` cluster tell each other outside the fits."""

import json
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh

_MESSAGE_BYTES = 2**24


def is_first(mesh: Mesh) -> bool:
    """Whether this process keeps the checkpoint and shows the progress."""
    return not mesh.is_multi_process or jax.process_index() == 0


def exchange(mesh: Mesh, value: Any) -> list[Any]:
    """Every process's `value`, which must survive JSON."""
    if not mesh.is_multi_process:
        return [value]
    text = json.dumps(value).encode()
    longest = multihost_utils.process_allgather(np.int32(len(text))).max()
    texts = multihost_utils.process_allgather(np.frombuffer(text.ljust(longest), np.uint8))
    return [json.loads(text.tobytes()) for text in texts]


def on_first(mesh: Mesh, action: Callable[[], None]) -> None:
    """Run `action` on the first process. If it fails, all raise, so that none is left waiting."""
    try:
        if is_first(mesh):
            action()
    except Exception as error:
        exchange(mesh, str(error))
        raise
    if (message := exchange(mesh, None)[0]) is not None:
        raise ValueError(f"On process 0: {message}")


def copy_from_first(mesh: Mesh, arrays: Any) -> None:
    """Overwrite the contiguous NumPy `arrays` with those of the first process, bit for bit."""
    if not mesh.is_multi_process:
        return
    for array in jax.tree.leaves(arrays):
        raw = array.reshape(-1).view(np.uint8)
        for start in range(0, len(raw), _MESSAGE_BYTES):
            piece = raw[start : start + _MESSAGE_BYTES]
            piece[:] = multihost_utils.broadcast_one_to_all(piece)
