"""Fits and cleaners on disk: one .npz file, laid out as docs/saving.md describes."""

import contextlib
import json
import operator
import os
import pathlib
import zipfile
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmm._cells.gaussian import Gaussian
from jaxmm._cells.repairing import Relations
from jaxmm._cleaning.cleaned import CleanedCells
from jaxmm._files.atomic import replacing
from jaxmm._inputs.arrays import is_traced
from jaxmm._records.domain import Domain
from jaxmm._records.estimate import Anchor, Path
from jaxmm._records.layout import ARRAYS, CELLS, REQUIRED
from jaxmm._results.fit import Fit, unchecked

_FORMAT, _CELLS_FORMAT = "jaxmm.Fit", "jaxmm.CleanedCells"
_VERSION = 2


class DamagedFileError(ValueError):
    """The file holds no intact fit."""


def save(path: str | os.PathLike[str], fit: Fit | CleanedCells) -> None:
    """Write a fit or a cleaner, single or batched, to `path`, as one .npz file without pickles.

    The write is atomic: `path` holds its old content or the whole fit, whenever the process dies.
    The name is used as it is, with no suffix added.
    """
    if not isinstance(fit, Fit | CleanedCells):
        raise ValueError(
            f"fit must be a jaxmm.Fit or CleanedCells, not {type(fit).__name__}: save(path, fit)."
        )
    if is_traced(fit):
        raise ValueError("A traced fit cannot be saved. Return it from jit or vmap, then save it.")
    write(path, fit)


def load(path: str | os.PathLike[str]) -> Any:
    """Read the `Fit` or `CleanedCells` that `save` wrote to `path`, bit for bit.

    Its arrays are NumPy's, so float64 stays float64 even where JAX has it disabled. A fit that
    jaxmm 0.1 saved gets `Doubt.UNCHECKED`.

    Raises:
        ValueError: if the file is damaged, holds no fit, or has a newer format.
    """
    return read(path)[0]


def write(path: str | os.PathLike[str], fit: Fit | CleanedCells, **notes: Any) -> None:
    """`save`, with `notes` added to the header."""
    fit = jax.device_get(fit)
    if isinstance(fit, Fit):
        description, arrays = _take_apart(fit)
        header = {"format": _FORMAT, "version": _VERSION, "fit": description, **notes}
    else:
        arrays = _arrays_of_cleaner(fit)
        header = {"format": _CELLS_FORMAT, "version": _VERSION, "feature_names": fit.feature_names}
    with replacing(pathlib.Path(path)) as file:
        np.savez(file, header=np.array(json.dumps(header).encode()), **arrays)


def read(path: str | os.PathLike[str]) -> tuple[Any, dict[str, Any]]:
    """`load`, and the file's header."""
    with open(os.fspath(path), "rb") as file:
        with _reporting_damage(path):
            archive = zipfile.ZipFile(file)
            if (entry := archive.testzip()) is not None:
                raise ValueError(f"{entry} fails its checksum")
            header = json.loads(_read_array(archive, "header").item())
            if header["format"] not in (_FORMAT, _CELLS_FORMAT):
                raise ValueError(f"its format is {header['format']!r}")
            if header["version"] <= _VERSION:
                if header["format"] == _CELLS_FORMAT:
                    return _cleaner_from(archive, header["feature_names"]), header
                return _put_together(header["fit"], archive, header["version"]), header
        raise ValueError(
            f"{path} has format version {header['version']}, but this jaxmm reads versions up to"
            f" {_VERSION}. Upgrade jaxmm to open it."
        )


def _take_apart(fit: Fit) -> tuple[dict[str, Any], dict[str, Any]]:
    """What the header says of `fit`, and its arrays by name."""
    arrays = {}
    for name in ARRAYS:
        part, _, field = name.rpartition(".")
        if (value := getattr(getattr(fit, part) if part else fit, field, None)) is not None:
            arrays[name] = np.asarray(value)
    _check_layout(arrays, fit.feature_names)
    pilot, pilot_arrays = (None, {}) if fit.pilot is None else _take_apart(fit.pilot)
    description = {
        "estimator": fit.estimator,
        "feature_names": fit.feature_names,
        "arrays": list(arrays),
        "pilot": pilot,
    }
    return description, arrays | {f"pilot.{name}": x for name, x in pilot_arrays.items()}


def _put_together(
    description: dict[str, Any], archive: zipfile.ZipFile, version: int, prefix: str = ""
) -> Fit:
    known = [name for name in description["arrays"] if name in ARRAYS]
    arrays = {name: _read_array(archive, prefix + name) for name in known}
    names, pilot = description["feature_names"], description["pilot"]
    _check_layout(arrays, names)
    if version == 1:
        arrays["doubts"] = unchecked(arrays["status"])
    parts: dict[str, dict[str, Any]] = {"": {}, "path": {}, "anchor": {}, "domain": {}}
    for name in ARRAYS:
        part, _, field = name.rpartition(".")
        parts[part][field] = arrays.get(name)
    return Fit(
        **parts[""],
        path=Path(**parts["path"]),
        anchor=Anchor(**parts["anchor"]),
        domain=Domain(**parts["domain"]) if "domain.low" in arrays else None,
        pilot=None if pilot is None else _put_together(pilot, archive, version, prefix + "pilot."),
        estimator=description["estimator"],
        feature_names=None if names is None else tuple(names),
    )


def _arrays_of_cleaner(cleaned: CleanedCells) -> dict[str, Any]:
    arrays = {name: np.asarray(operator.attrgetter(name)(cleaned)) for name in CELLS}
    if arrays["values"].dtype == jnp.bfloat16:  # which a .npy file cannot name
        arrays["values"] = arrays["values"].astype(np.float32)
    _check_shapes(arrays, CELLS, "relations.cutoff", cleaned.feature_names)
    return arrays


def _cleaner_from(archive: zipfile.ZipFile, names: tuple[str, ...] | None) -> CleanedCells:
    arrays = {name: _read_array(archive, name) for name in CELLS}
    _check_shapes(arrays, CELLS, "relations.cutoff", names)

    def under(prefix: str) -> dict[str, Any]:
        places = {name: name.rpartition(".") for name in CELLS}
        return {field: arrays[name] for name, (part, _, field) in places.items() if part == prefix}

    models: dict[str, Any] = {
        name: Gaussian(**under(f"relations.{name}")) for name in ("coarse", "fine")
    }
    return CleanedCells(
        **under(""),
        relations=Relations(**under("relations") | models),
        feature_names=None if names is None else tuple(names),
    )


def _check_layout(arrays: dict[str, np.ndarray], names: tuple[str, ...] | None) -> None:
    domain = {name for name in ARRAYS if name.startswith("domain.")}
    needed = REQUIRED.keys() | (domain if domain & arrays.keys() else set())
    if missing := sorted(needed - arrays.keys()):
        raise ValueError(f"The fit has no {missing[0]}")
    _check_shapes(arrays, ARRAYS, "status", names)


def _check_shapes(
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
            raise ValueError(f"The fit's {name}, {x.dtype} {x.shape}, does not match the rest")


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(f"{name}.npy") as entry:
        return np.lib.format.read_array(entry, allow_pickle=False)


@contextlib.contextmanager
def _reporting_damage(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # zipfile, NumPy and json each have many ways to fail on bad bytes
        raise DamagedFileError(
            f"{path} is damaged, or was not written by jaxmm.save ({error}). Copy the file again,"
            " or refit."
        ) from error
