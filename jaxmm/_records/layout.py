"""The type and the axes of each array in a record, read from the annotations of its fields.

Padding and saved files both follow them, so a new field needs nothing but its annotation:

    coef: Float[Array, "p"]          an array. Any axes before those that it names are a batch's.
    domain: Domain | None            a record, which may be absent
    fits: Annotated[Fit, "members"]  a record whose arrays have one more axis in front
    kinds: Annotated[dict, types]    records by name, of the classes in the dict `types()`

A fit has n rows and p columns. An axis called _ may have any length.
"""

import dataclasses
import functools
import typing
from collections.abc import Iterator
from typing import Annotated, Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

_KINDS = {Float: "f", Int: "i", Bool: "b"}


class Part(NamedTuple):
    """A field that holds arrays."""

    holds: Any  # a kind of dtype, a record's class, or a function that gives a dict of classes
    axes: tuple[str, ...]
    optional: bool


class Entry(NamedTuple):
    name: str  # such as "path.lams"
    array: Any
    kind: str
    axes: tuple[str, ...]


def parts(record: Any) -> dict[str, Part]:
    """Those of what a `Part` holds."""
    if isinstance(record, type):
        return _annotated_parts(record)
    return {name: Part(cls, ("_",), True) for name, cls in record().items()}


@functools.cache
def _annotated_parts(cls: Any) -> dict[str, Part]:
    hints, found = typing.get_type_hints(cls, include_extras=True), {}
    if dataclasses.is_dataclass(cls):  # a field with metadata is static, or no part of the pytree
        hints = {x.name: hints[x.name] for x in dataclasses.fields(cls) if not x.metadata}
    for name, hint in hints.items():
        if optional := type(None) in typing.get_args(hint):
            hint = typing.get_args(hint)[0]
        if typing.get_origin(hint) is Annotated:
            inner, note = typing.get_args(hint)
            holds, axes = (note, "") if callable(note) else (inner, note)
        elif hasattr(hint, "dim_str"):
            holds, axes = _KINDS[hint.dtype], hint.dim_str
        else:
            holds, axes = hint, ""
        found[name] = Part(holds, tuple(axes.split()), optional)
    return found


def entries(record: Any, part: Part | None = None, prefix: str = "") -> Iterator[Entry]:
    """Each array of `record`."""
    holds, leading, _ = part or (type(record), (), False)
    for name, own in parts(holds).items():
        value = record.get(name) if isinstance(record, dict) else getattr(record, name)
        own = own._replace(axes=leading + own.axes)
        if value is None:
            if not own.optional:
                raise ValueError(f"The fit has no {prefix}{name}")
        elif isinstance(own.holds, str):
            yield Entry(prefix + name, value, own.holds, own.axes)
        else:
            yield from entries(value, own, f"{prefix}{name}.")


def check_layout(record: Any) -> None:
    """Refuse arrays whose types or shapes do not go together."""
    found, names = list(entries(record)), record.feature_names
    batch = next(np.shape(x.array) for x in found if not x.axes)
    sizes: dict[Any, int] = {} if names is None else {"p": len(names)}
    for name, x, kind, axes in found:
        wanted = []
        for axis, size in zip(axes, (*x.shape[len(batch) :], *[-1] * len(axes)), strict=False):
            # Other axes are a record's own: a pilot's path may be longer than its fit's.
            key = axis if axis in ("n", "p", "members") else (name.rpartition(".")[0], axis)
            known = size if axis == "_" else sizes.setdefault(key, size)
            wanted.append(int(axis) if axis.isdecimal() else known)
        if x.dtype.kind != kind or x.shape != (*batch, *wanted):
            raise ValueError(
                f"The fit's {name} has type {x.dtype} and shape {x.shape}, which does not match its"
                " other arrays"
            )


def check_indices(indices: Any, name: str, size: int) -> None:
    if np.any((indices < 0) | (indices >= size)):
        raise ValueError(f"The fit's {name} points beyond the {size} that there are")
