"""Estimators that do not use jaxmm: matching the paper with them shows the simulation is right."""

import warnings

import numpy as np


def lasso(X: np.ndarray, y: np.ndarray, grid: int = 40, span: float = 1e-3) -> np.ndarray:
    """The least-squares Lasso on standardised columns, by five-fold CV; intercept first."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import LassoCV
    from sklearn.model_selection import KFold

    spread = np.where(X.std(axis=0) > 1e-12 * np.abs(X).max(), X.std(axis=0), np.inf)
    folds = KFold(5, shuffle=True, random_state=0)  # unshuffled, one fold would get every outlier
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        model = LassoCV(cv=folds, alphas=grid, eps=span).fit(X / spread, y)
    return np.r_[model.intercept_, model.coef_ / spread]


def maximum_likelihood(X: np.ndarray, y: np.ndarray, errors: str) -> np.ndarray:
    """The fit that knows the error distribution, intercept first. For Student's t it runs EM."""
    design = np.c_[np.ones(len(y)), X]
    coef = np.linalg.lstsq(design, y, rcond=None)[0]
    if errors == "normal":
        return coef
    freedom = {"t3": 3, "t1": 1}[errors]
    for _ in range(1000):
        weighted = design.T / (freedom + (y - design @ coef) ** 2)
        previous, coef = coef, np.linalg.solve(weighted @ design, weighted @ y)
        if np.abs(coef - previous).max() < 1e-6:
            break
    return coef
