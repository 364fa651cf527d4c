"""A Calibration as a header and named arrays."""

import dataclasses
import zipfile
from typing import Any

import jax
import numpy as np

from jaxmm._calibration.model import Calibration, unscreened
from jaxmm._files.archive import read_array
from jaxmm._files.arrays import check_indices, check_shapes, under
from jaxmm._records import limits
from jaxmm._records.ensemble import member_fits
from jaxmm._records.estimate import Anchor, Path
from jaxmm._records.layout import CALIBRATION
from jaxmm._results.domain import Domain, RidgeLeverage
from jaxmm._spectra.channels import Channels, Role
from jaxmm._spectra.despiking import Despiker
from jaxmm._spectra.pretreatment import Pretreatment

_OPTIONAL = "sample_weight", "leverage."
_SINCE_VERSION_4 = "channels.", "spikes", "censored", "readings"
# The NumPy predictor in the manual of 0.3 takes a recipe's keys as keywords, and so fails on this.
_NOT_ALONE = "screened"


def take_apart(model: Calibration) -> tuple[dict[str, Any], dict[str, Any]]:
    leaves = jax.tree.leaves_with_path(model)
    values = {jax.tree_util.keystr(path, simple=True, separator="."): x for path, x in leaves}
    arrays = {name: np.asarray(values[name]) for name in CALIBRATION if name in values}
    is_plain = model.channels.is_one_run() and not np.isfinite(model.readings).any()
    mark = {} if is_plain else {_NOT_ALONE: True}
    header = {
        "pretreatments": [dataclasses.asdict(x) | mark for x in model.pretreatments],
        "estimators": model.estimators,
        "feature_names": model.feature_names,
    }
    _check(header, arrays)
    return header, arrays


def put_together(header: dict[str, Any], archive: zipfile.ZipFile) -> Calibration:
    may_lack = _OPTIONAL + _SINCE_VERSION_4 * (header["version"] < 4)
    wanted = [
        x for x in CALIBRATION if f"{x}.npy" in archive.namelist() or not x.startswith(may_lack)
    ]
    arrays = {name: read_array(archive, name) for name in wanted}
    _check(header, arrays)
    names, own, leverage = header["feature_names"], under(arrays, ""), under(arrays, "leverage")
    own.setdefault("sample_weight", None)
    if channels := under(arrays, "channels"):
        despiker = Despiker(**under(arrays, "channels.despiker"))
        own["channels"] = Channels(**channels, despiker=despiker)
    recipes = ({k: x[k] for k in x.keys() - {_NOT_ALONE}} for x in header["pretreatments"])
    return Calibration(
        **unscreened(own) | own,
        fits=member_fits(
            **under(arrays, "fits"),
            path=Path(**under(arrays, "fits.path"), cv_loss=None, cv_se=None),
            anchor=Anchor(**under(arrays, "fits.anchor")),
        ),
        domain=Domain(**under(arrays, "domain")),
        leverage=RidgeLeverage(**leverage) if leverage else None,
        pretreatments=tuple(Pretreatment(**x) for x in recipes),
        estimators=tuple(header["estimators"]),
        feature_names=None if names is None else tuple(names),
    )


def _check(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    check_shapes(arrays, CALIBRATION, "status", header["feature_names"])
    limits.check(len(header["pretreatments"]), limits.PRETREATMENTS, "The number of pretreatments")
    if any((x["window"] or 0) > arrays["importance"].shape[-1] for x in header["pretreatments"]):
        raise ValueError("A pretreatment's window is wider than the spectra")
    choices = arrays["choices"]
    known = (choices >= 0) & (choices < len(header["pretreatments"]))
    if choices.shape[-1] != len(header["estimators"]) or not known.all():
        raise ValueError("The calibration's members do not match its pretreatments")
    check_indices(arrays, ["leverage.choice"], len(header["pretreatments"]))
    places = [f"channels.{name}" for name in ("order", "first", "last")]
    check_indices(arrays, places, arrays["importance"].shape[-1])
    check_indices(arrays, ["channels.roles"], len(Role))
