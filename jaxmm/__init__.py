"""Robust, sparse linear regression in JAX: the MM-Lasso of Smucler and Yohai, and its family."""

import importlib as _importlib
import typing as _typing

from jaxmm._cells.cleaned import CleanedCells, clean_cells
from jaxmm._doubts import Doubt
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
from jaxmm._fit import Fit, Path
from jaxmm._many.fit_many import fit_many
from jaxmm._many.stability import Stability, stability_selection
from jaxmm._options import Options
from jaxmm._saving import load, save
from jaxmm._status import FitWarning, Status

__version__ = "0.3.0"

__all__ = [
    "CleanedCells",
    "Doubt",
    "Fit",
    "FitWarning",
    "Options",
    "Path",
    "Stability",
    "Status",
    "adaptive_mm_bridge",
    "adaptive_mm_lasso",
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
