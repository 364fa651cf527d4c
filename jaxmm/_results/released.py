"""All that is needed to open what earlier releases stored: files, pickles and checkpoints.

Format version 1 is that of jaxmm 0.1, 2 of 0.2, and 3 of 0.3.
"""

import functools
import importlib
import sys
import types
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxmm._records.status import Doubt
from jaxmm._spectra.channels import Channels

# A pickle names the module of each class and function. These have moved since they were released.
_MOVED = {
    "_assessment.samples": "_assessment.assessed",
    "_cells.cleaned": "_estimators.cleaning",
    "_cleaning.cleaned": "_estimators.cleaning",
    "_domain": "_results.domain",
    "_doubts": "_records.status",
    "_fit": "_results.fit",
    "_options": "_records.options",
    "_records.domain": "_results.domain",
    "_records.doubts": "_records.status",
    "_records.estimate": "_results.fit",
    "_records.pretreatment": "_spectra.pretreatment",
    "_reports.subject": "_assessment.figures",
    "_results.calibration": "_calibration.model",
    "_results.provenance": "_results.result",
    "_saving": "_files.saving",
    "_status": "_records.status",
    "_summary": "_results.summary",
    **dict.fromkeys(("plot._cells", "plot._coefficients", "plot._spectra"), "plot._columns"),
    **dict.fromkeys(("plot._outlier_map", "plot._predictions"), "plot._samples"),
    "sklearn._calibrator": "sklearn._regressors",
}
_RENAMED = {"Estimate": "Fit", "Report": "Summary", "Samples": "Assessed"}

# jaxmm 0.1 did not record which of its entries were defaults.
FIRST_DEFAULTS = {
    "folds": "5",
    "repeats": "1",
    "rule": "'min'",
    "standardize": "True",
    "fit_intercept": "True",
    "options.scale_from": "'out_of_fold'",
    "options.grid": "'geometric'",
    "options.n_lams": "16",
    "options.cv_loss": "'bisquare'",
    "options.breakdown": "0.5",
    "options.outlier_cutoff": "3",
    "options.sentinel_cutoff": "1000",
    "options.exchange": "True",
    "options.n_starts": "500",
    "options.path_tolerance": "0.02",
    "options.tolerance": "1e-10",
    "options.max_passes": "12",
    "options.max_steps": "2000",
    "options.max_newton_steps": "1000",
}


def alias_moved_modules() -> None:
    for old, new in _MOVED.items():
        sys.modules[f"jaxmm.{old}"] = module = types.ModuleType(f"jaxmm.{old}")
        vars(module)["__getattr__"] = functools.partial(_find, f"jaxmm.{new}")


def _find(module: str, name: str) -> Any:
    if name.startswith("_"):  # tools probe every module, and must not import scikit-learn by that
        raise AttributeError(name)
    return getattr(importlib.import_module(module), _RENAMED.get(name, name))


def described(header: dict[str, Any]) -> dict[str, Any]:
    """A file's header, with what version 3 left unsaid of a calibration's members."""
    return {"fits": {"estimator": "member"}} | header


def completed(name: str, fields: dict[str, Any], version: int = 1) -> dict[str, Any]:
    """The `fields` of a class of this `name`, with those that it has gained since `version`.

    A pickle has no version, and shows its age by what it lacks.
    """
    gained: dict[str, Any] = {}
    if name == "Fit" and version < 2 and "doubts" not in fields:
        gained = {"doubts": np.full(np.shape(fields["status"]), Doubt.UNCHECKED, np.int32)}
    if name == "Calibration" and version < 4 and "channels" not in fields:
        importance, rows = fields["importance"], fields["mask"].shape
        gained = {  # values that change no prediction
            "channels": Channels.as_given(importance.shape, importance.dtype),
            "spikes": np.zeros(rows, np.int32),
            "censored": np.zeros(rows, bool),
            "readings": np.full((*rows[:-1], 2), (-np.inf, np.inf), importance.dtype),
        }
    return gained | fields


def labels_as_read(arrays: Iterable[np.ndarray]) -> list[list[np.ndarray]]:
    """What 0.1 and 0.2 made of labels that are objects: from an array, and from a list."""
    if all(x.dtype != object for x in arrays):
        return []
    try:
        return [
            [convert(x) if x.dtype == object else x for x in arrays]
            for convert in (lambda x: x.astype(str), lambda x: np.array(x.tolist()))
        ]
    except ValueError:  # tuples, which they did not take
        return []
