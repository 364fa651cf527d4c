"""The named arrays of a file."""

from typing import Any

import numpy as np


def check_shapes(
    arrays: dict[str, np.ndarray],
    layout: dict[str, tuple[str, str]],
    scalar: str,
    names: tuple[str, ...] | None,
) -> None:
    """Run before writing too, so that `save` never leaves a file that `load` refuses.

    The array named `scalar` has the axes of the batch alone.
    """
    batch = arrays[scalar].shape
    sizes = {"0": 0, "2": 2, "3": 3} | ({} if names is None else {"p": len(names)})
    for name, x in arrays.items():
        kind, axes = layout[name]
        for axis, size in zip(axes, x.shape[len(batch) :], strict=False):
            sizes.setdefault(axis, size)
        if x.dtype.kind != kind or x.shape != (*batch, *map(sizes.get, axes)):
            raise ValueError(
                f"The fit's {name} has type {x.dtype} and shape {x.shape}, which does not match its"
                " other arrays"
            )


def check_indices(arrays: dict[str, np.ndarray], names: list[str], size: int) -> None:
    for name in arrays.keys() & names:
        if np.any((arrays[name] < 0) | (arrays[name] >= size)):
            raise ValueError(f"The fit's {name} points beyond the {size} that there are")


def under(arrays: dict[str, np.ndarray], prefix: str) -> dict[str, Any]:
    """The fields of one part: those named "prefix.field", or without a dot if `prefix` is empty."""
    places = {name: name.rpartition(".") for name in arrays}
    return {field: arrays[name] for name, (part, _, field) in places.items() if part == prefix}
