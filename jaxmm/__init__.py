"""Robust, sparse linear regression in JAX: the MM-Lasso of Smucler and Yohai, and its family."""

import importlib as _importlib
import typing as _typing

from jaxmm._calibration.model import Calibration, Member
from jaxmm._estimators.calibrate import calibrate
from jaxmm._estimators.cleaning import CleanedCells, clean_cells
from jaxmm._estimators.mm import (
    adaptive_mm_bridge,
    adaptive_mm_lasso,
    mm_bridge,
    mm_elastic_net,
    mm_group_lasso,
    mm_lasso,
    mm_regression,
    mm_ridge,
)
from jaxmm._estimators.s import s_bridge, s_elastic_net, s_lasso, s_regression, s_ridge, sparse_lts
from jaxmm._estimators.scales import m_scale, tau_scale
from jaxmm._files.saving import load, save
from jaxmm._many.fit_many import fit_many
from jaxmm._many.stability import Stability, stability_selection
from jaxmm._records.options import Options
from jaxmm._records.status import Doubt, FitWarning, Status
from jaxmm._reports.report import Report, report
from jaxmm._results import released as _released
from jaxmm._results.fit import Fit, Path
from jaxmm._spectra.pretreatment import Pretreatment
from jaxmm._version import __version__ as __version__

_released.alias_moved_modules()


__all__ = [
    "Calibration",
    "CleanedCells",
    "Doubt",
    "Fit",
    "FitWarning",
    "Member",
    "Options",
    "Path",
    "Pretreatment",
    "Report",
    "Stability",
    "Status",
    "adaptive_mm_bridge",
    "adaptive_mm_lasso",
    "calibrate",
    "clean_cells",
    "fit_many",
    "load",
    "m_scale",
    "mm_bridge",
    "mm_elastic_net",
    "mm_group_lasso",
    "mm_lasso",
    "mm_regression",
    "mm_ridge",
    "report",
    "s_bridge",
    "s_elastic_net",
    "s_lasso",
    "s_regression",
    "s_ridge",
    "save",
    "sparse_lts",
    "stability_selection",
    "tau_scale",
]


if _typing.TYPE_CHECKING:
    from jaxmm import plot as plot
    from jaxmm import sklearn as sklearn
else:

    def __getattr__(name: str) -> object:
        """Import the modules with optional dependencies on first use."""
        if name in ("plot", "sklearn"):
            return _importlib.import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
