"""Fits, calibrations and cleaners on disk: one .npz file, laid out as docs/saving.md describes."""

import dataclasses
import json
import operator
import os
import pathlib
import zipfile
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmm._calibration.model import Calibration
from jaxmm._cells.gaussian import Gaussian
from jaxmm._cells.repairing import Relations
from jaxmm._estimators.cleaning import CleanedCells
from jaxmm._files import calibrations
from jaxmm._files.archive import opened, read_array, replacing
from jaxmm._files.arrays import check_indices, check_shapes, under
from jaxmm._host import forks
from jaxmm._inputs.arrays import is_traced
from jaxmm._records.estimate import Anchor, Path
from jaxmm._records.layout import ARRAYS, CELLS, REQUIRED
from jaxmm._results.domain import ColumnLeverage, Domain
from jaxmm._results.fit import Fit, unchecked
from jaxmm._results.provenance import Provenance

Saveable = Fit | Calibration | CleanedCells

_FIT, _CALIBRATION, _CELLS = "jaxmm.Fit", "jaxmm.Calibration", "jaxmm.CleanedCells"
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
    provenance, fit = getattr(fit, "provenance", None), forks.device_get(fit)
    header: dict[str, Any]
    if isinstance(fit, Fit):
        description, arrays = _take_apart(fit)
        kind, header = _FIT, {"fit": description}
    elif isinstance(fit, Calibration):
        kind, (header, arrays) = _CALIBRATION, calibrations.take_apart(fit)
    else:
        arrays = _arrays_of_cleaner(fit)
        kind, header = _CELLS, {"feature_names": fit.feature_names}
    header = {"format": kind, "version": _VERSION, **header, **notes}
    if provenance is not None:
        header |= {"provenance": provenance._asdict()}
    with replacing(pathlib.Path(path)) as file:
        np.savez(file, header=np.array(json.dumps(header).encode()), **arrays)


def read(path: str | os.PathLike[str]) -> tuple[Any, dict[str, Any]]:
    """`load`, and the file's header."""
    with opened(path) as archive:
        header = json.loads(read_array(archive, "header").item())
        kind = header["format"]
        if header["version"] <= _VERSION:
            if kind == _CELLS:
                return _cleaner_from(archive, header["feature_names"]), header
            if kind == _CALIBRATION:
                return _with_provenance(calibrations.put_together(header, archive), header), header
            if kind != _FIT:
                raise ValueError(f"its format is {kind!r}")
            fit = _put_together(header["fit"], archive, header["version"])
            return _with_provenance(fit, header), header
    raise ValueError(
        f"{path} has format version {header['version']}, but this jaxmm reads versions up to"
        f" {_VERSION}. Upgrade jaxmm to open it."
    )


def _with_provenance(fit: Any, header: dict[str, Any]) -> Any:
    if (stored := header.get("provenance")) is None:
        return fit
    provenance = Provenance(stored["function"], dict(stored["keywords"]), dict(stored["software"]))
    return dataclasses.replace(fit, provenance=provenance)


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
    known = [name for name in ARRAYS if name in description["arrays"]]
    arrays = {name: read_array(archive, prefix + name) for name in known}
    names, pilot = description["feature_names"], description["pilot"]
    _check_layout(arrays, names)
    if version == 1:
        arrays["doubts"] = unchecked(arrays["status"])
    parts: dict[str, dict[str, Any]] = {x: {} for x in ("", "path", "anchor", "domain", "leverage")}
    for name in ARRAYS:
        part, _, field = name.rpartition(".")
        parts[part][field] = arrays.get(name)
    return Fit(
        **parts[""],
        path=Path(**parts["path"]),
        anchor=Anchor(**parts["anchor"]),
        domain=Domain(**parts["domain"]) if "domain.low" in arrays else None,
        leverage=ColumnLeverage(**parts["leverage"]) if "leverage.columns" in arrays else None,
        pilot=None if pilot is None else _put_together(pilot, archive, version, prefix + "pilot."),
        estimator=description["estimator"],
        feature_names=None if names is None else tuple(names),
    )


def _arrays_of_cleaner(cleaned: CleanedCells) -> dict[str, Any]:
    arrays = {name: np.asarray(operator.attrgetter(name)(cleaned)) for name in CELLS}
    if arrays["values"].dtype == jnp.bfloat16:  # which a .npy file cannot name
        arrays["values"] = arrays["values"].astype(np.float32)
    check_shapes(arrays, CELLS, "relations.cutoff", cleaned.feature_names)
    return arrays


def _cleaner_from(archive: zipfile.ZipFile, names: tuple[str, ...] | None) -> CleanedCells:
    arrays = {name: read_array(archive, name) for name in CELLS}
    check_shapes(arrays, CELLS, "relations.cutoff", names)

    models: dict[str, Any] = {
        name: Gaussian(**under(arrays, f"relations.{name}")) for name in ("coarse", "fine")
    }
    return CleanedCells(
        **under(arrays, ""),
        relations=Relations(**under(arrays, "relations") | models),
        feature_names=None if names is None else tuple(names),
    )


def _check_layout(arrays: dict[str, np.ndarray], names: tuple[str, ...] | None) -> None:
    needed = set(REQUIRED)
    for part in ("domain.", "leverage."):  # each is there whole, or not at all
        own = {name for name in ARRAYS if name.startswith(part)}
        needed |= own if own & arrays.keys() else set()
    if missing := sorted(needed - arrays.keys()):
        raise ValueError(f"The fit has no {missing[0]}")
    check_shapes(arrays, ARRAYS, "status", names)
    check_indices(arrays, ["leverage.columns"], arrays["coef"].shape[-1])
