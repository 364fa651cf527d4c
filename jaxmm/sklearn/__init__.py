"""The estimators and `calibrate` as scikit-learn regressors, a cleaner of cells, and a scorer."""

from jaxmm._host import messages as _extras

_extras.require_package("sklearn", "scikit-learn", needed_by=__name__)

from jaxmm.sklearn._cleaner import CellCleaner
from jaxmm.sklearn._regressors import (
    AdaptiveMMBridge,
    AdaptiveMMLasso,
    Calibrator,
    MMBridge,
    MMElasticNet,
    MMGroupLasso,
    MMLasso,
    MMRegression,
    MMRidge,
    SBridge,
    SElasticNet,
    SLasso,
    SparseLTS,
    SRegression,
    SRidge,
)
from jaxmm.sklearn._scorer import tau_scorer

__all__ = [
    "AdaptiveMMBridge",
    "AdaptiveMMLasso",
    "Calibrator",
    "CellCleaner",
    "MMBridge",
    "MMElasticNet",
    "MMGroupLasso",
    "MMLasso",
    "MMRegression",
    "MMRidge",
    "SBridge",
    "SElasticNet",
    "SLasso",
    "SRegression",
    "SRidge",
    "SparseLTS",
    "tau_scorer",
]
