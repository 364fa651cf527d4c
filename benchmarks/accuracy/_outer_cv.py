"""Outer cross-validation on the spectra, with all tuning inside the folds."""

import numpy as np

from ..common import contenders
from ..common.datasets import FOLDS, outer_folds, tau_scale


def fit_jaxmm(X: np.ndarray, y: np.ndarray, train: np.ndarray) -> dict[str, np.ndarray]:
    """Both estimators' coefficients, by default and by the paper's procedure.

    The rows are masked, so one compilation serves all folds.
    """
    import jaxmm  # here, so that the peers run without it

    fits = {}
    for suffix, options in ("", None), (", Options.paper()", jaxmm.Options.paper()):
        fit = jaxmm.adaptive_mm_lasso(np.float32(X), np.float32(y), mask=train, options=options)
        fits |= {f"mm_lasso{suffix}": fit.pilot, f"adaptive_mm_lasso{suffix}": fit}
    return {name: np.append(f.intercept, f.coef) for name, f in fits.items()}


def fit_peer(name: str, X: np.ndarray, y: np.ndarray, train: np.ndarray) -> dict[str, np.ndarray]:
    result = contenders.run(name, X[train], y[train])
    if "coef" not in result:
        raise SystemExit(f"{name}: {contenders.absence(result)}")
    if name == "mmlasso":
        return {name: np.array(result["pilot"]), "mmlasso, adaptive": np.array(result["coef"])}
    return {name: np.array(result["coef"])}


def outer_error(contender: str, X: np.ndarray, y: np.ndarray, split: int) -> dict[str, float]:
    """The τ-scale of the out-of-fold residuals of each estimator that the contender yields."""
    labels, residuals = outer_folds(len(y), split), {}
    for fold in range(FOLDS):
        train = labels != fold
        fits = fit_jaxmm(X, y, train) if contender == "jaxmm" else fit_peer(contender, X, y, train)
        for name, coef in fits.items():
            residuals.setdefault(name, []).extend(y[~train] - coef[0] - X[~train] @ coef[1:])
    return {name: tau_scale(np.array(values)) for name, values in residuals.items()}
