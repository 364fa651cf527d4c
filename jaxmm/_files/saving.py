"""Fits, calibrations and cleaners on disk: one .npz file, laid out as docs/saving.md describes.

The arrays follow the record's `layout`, and its static fields go into the header. A class has three
optional hooks: `_to_header` and `_from_header`, for static fields that JSON cannot hold as they
are, and `_check_indices`.
"""

import dataclasses
import json
import os
import pathlib
import zipfile
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmm._calibration.model import Calibration
from jaxmm._estimators.cleaning import CleanedCells
from jaxmm._files.archive import opened, read_array, replacing
from jaxmm._inputs.arrays import is_traced, on_host
from jaxmm._records.layout import check_layout, entries, parts
from jaxmm._results import released
from jaxmm._results.fit import Fit
from jaxmm._results.result import STATIC, Provenance

Saveable = Fit | Calibration | CleanedCells
# Each class, and the key under which the header describes it, if that is not at the top.
_FORMATS = {
    "jaxmm.Fit": (Fit, "fit"),
    "jaxmm.Calibration": (Calibration, None),
    "jaxmm.CleanedCells": (CleanedCells, None),
}
_VERSION = 4


def save(path: str | os.PathLike[str], fit: Saveable) -> None:
    """Write a fit, calibration or cleaner, single or batched, as one .npz file without pickles.

    The write is atomic: `path` holds its old content or the whole fit, whenever the process dies.
    The name is used as it is, with no suffix added.
    """
    if not isinstance(fit, Saveable):
        raise ValueError(
            f"fit must be a jaxmm.Fit, Calibration or CleanedCells, not {type(fit).__name__}."
            " The order of the arguments is save(path, fit)."
        )
    if is_traced(fit):
        raise ValueError(
            "A fit cannot be saved while it is traced inside jax.jit or jax.vmap. Return it from"
            " there, and then save it."
        )
    write(path, fit)


def load(path: str | os.PathLike[str]) -> Any:
    """Read the `Fit`, `Calibration` or `CleanedCells` that `save` wrote to `path`, bit for bit.

    Its arrays are NumPy's, so float64 stays float64 even where JAX has it disabled. A fit that
    jaxmm 0.1 saved gets `Doubt.UNCHECKED`.

    Raises:
        ValueError: if the file is damaged, holds no fit, or has a newer format.
        OSError: if the system fails to read it, which says nothing about the file.
    """
    return read(path)[0]


def write(path: str | os.PathLike[str], fit: Saveable, **notes: Any) -> None:
    """`save`, with `notes` added to the header."""
    name, key = next((name, key) for name, (cls, key) in _FORMATS.items() if isinstance(fit, cls))
    provenance, fit = getattr(fit, "provenance", None), jax.tree.map(_storable, fit)
    _check(fit)  # so that no file is left that `load` would refuse
    header = {"format": name, "version": _VERSION, **notes}
    header |= {key: _describe(fit)} if key else _describe(fit)
    header |= {"provenance": provenance._asdict()} if provenance else {}
    arrays = {x.name: x.array for x in entries(fit)}
    with replacing(pathlib.Path(path)) as file:
        np.savez(file, header=np.array(json.dumps(header).encode()), **arrays)


def read(path: str | os.PathLike[str]) -> tuple[Any, dict[str, Any]]:
    """`load`, and the file's header."""
    with opened(path) as archive:
        header = json.loads(read_array(archive, "header").item())
        if header["version"] <= _VERSION:
            if header["format"] not in _FORMATS:
                raise ValueError(f"its format is {header['format']!r}")
            cls, key = _FORMATS[header["format"]]
            description = released.described(header)[key] if key else released.described(header)
            fit = _assemble(cls, description, archive, "", header["version"])
            _check(fit)
            if made := header.get("provenance"):
                texts = dict(made["keywords"]), dict(made["software"])
                fit = dataclasses.replace(fit, provenance=Provenance(made["function"], *texts))
            return fit, header
    raise ValueError(
        f"{path} has format version {header['version']}, but this jaxmm reads versions up to"
        f" {_VERSION}. Upgrade jaxmm to open it."
    )


def _storable(x: Any) -> np.ndarray:
    x = on_host(x)
    return x.astype(np.float32) if x.dtype == jnp.bfloat16 else x  # which .npy has no name for


def _check(fit: Any) -> None:
    check_layout(fit)
    if hasattr(fit, "_check_indices"):
        fit._check_indices()


def _static_fields(cls: Any) -> list[str]:
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    return [x.name for x in fields if x.metadata == STATIC]


def _describe(fit: Any) -> dict[str, Any]:
    """Its static fields and the names of its arrays, and the same for each result inside it."""
    description = {name: getattr(fit, name) for name in _static_fields(fit)}
    inner = [name for name, part in parts(type(fit)).items() if _static_fields(part.holds)]
    description |= {name: getattr(fit, name) and _describe(getattr(fit, name)) for name in inner}
    description["arrays"] = [x.name for x in entries(fit) if x.name.partition(".")[0] not in inner]
    return description | (fit._to_header() if hasattr(fit, "_to_header") else {})


def _assemble(
    cls: Any, description: Any, archive: zipfile.ZipFile, prefix: str, version: int
) -> Any:
    """The record whose arrays have this `prefix`. All that its `description` lists must exist."""
    stored = {name.removesuffix(".npy") for name in archive.namelist()}
    for name in description.get("arrays", ()):
        if prefix + name not in stored:
            raise ValueError(f"The fit has no {prefix}{name}")
    static = {x: description[x] for x in _static_fields(cls) if x in description}
    fields = {name: tuple(x) if isinstance(x, list) else x for name, x in static.items()}
    fields |= cls._from_header(description) if hasattr(cls, "_from_header") else {}
    for name, part in parts(cls).items():
        path, inner = prefix + name, description.get(name) or {}
        if isinstance(part.holds, str):
            fields |= {name: read_array(archive, path)} if path in stored else {}
        elif inner or any(x.startswith(f"{path}.") for x in stored):
            fields[name] = _assemble(part.holds, inner, archive, f"{path}.", version)
    if not isinstance(cls, type):
        return fields
    # What is absent is None, and `_check` refuses that where an array is needed.
    return cls(**dict.fromkeys(parts(cls)) | released.completed(cls.__name__, fields, version))
