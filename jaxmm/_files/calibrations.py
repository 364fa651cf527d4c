"""A Calibration as a header and named arrays."""

import dataclasses
import operator
import zipfile
from typing import Any

import numpy as np

from jaxmm._files.archive import read_array
from jaxmm._files.arrays import check_shapes, under
from jaxmm._records import limits
from jaxmm._records.domain import Domain
from jaxmm._records.ensemble import member_fits
from jaxmm._records.estimate import Anchor, Path
from jaxmm._records.layout import CALIBRATION
from jaxmm._records.pretreatment import Pretreatment
from jaxmm._results.calibration import Calibration

_OPTIONAL = "sample_weight"


def take_apart(model: Calibration) -> tuple[dict[str, Any], dict[str, Any]]:
    values = {name: operator.attrgetter(name)(model) for name in CALIBRATION}
    arrays = {name: np.asarray(x) for name, x in values.items() if x is not None}
    header = {
        "pretreatments": [dataclasses.asdict(x) for x in model.pretreatments],
        "estimators": model.estimators,
        "feature_names": model.feature_names,
    }
    _check(header, arrays)
    return header, arrays


def put_together(header: dict[str, Any], archive: zipfile.ZipFile) -> Calibration:
    wanted = [x for x in CALIBRATION if x != _OPTIONAL or f"{x}.npy" in archive.namelist()]
    arrays = {name: read_array(archive, name) for name in wanted}
    _check(header, arrays)
    names = header["feature_names"]
    own = under(arrays, "")
    own.setdefault(_OPTIONAL, None)
    return Calibration(
        **own,
        fits=member_fits(
            **under(arrays, "fits"),
            path=Path(**under(arrays, "fits.path"), cv_loss=None, cv_se=None),
            anchor=Anchor(**under(arrays, "fits.anchor")),
        ),
        domain=Domain(**under(arrays, "domain")),
        pretreatments=tuple(Pretreatment(**x) for x in header["pretreatments"]),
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
