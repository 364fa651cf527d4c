"""The estimators' objectives and optimality conditions, in NumPy and independent of jaxmm."""

import numpy as np
from scipy.optimize import brentq

C_HALF = 1.547645  # the bisquare constant of the M-scale with breakdown point 0.5


def rho(t, c):
    return 1 - (1 - np.clip(t / c, -1, 1) ** 2) ** 3


def psi(t, c):
    u = np.clip(t / c, -1, 1)
    return 6 * u * (1 - u**2) ** 2 / c


def m_scale(r, b=0.5, c=C_HALF):
    return np.exp(brentq(lambda u: rho(r / np.exp(u), c).mean() - b, -60, 60, xtol=1e-14))


def mad(X):
    return np.median(np.abs(X - np.median(X, axis=0)), axis=0) / 0.6744897501960817


def _scores(fit, r, keep):
    """The derivative of the loss in each residual, and the factor on λ."""
    n = len(r)
    if fit.c1 is not None:
        return psi(r / float(fit.scale), float(fit.c1)) / float(fit.scale), 1
    if fit.estimator == "sparse_lts":
        if fit.pilot is None:
            kept = np.argsort(np.abs(r))[: int((n + 1) * keep)]
        else:
            raw = np.asarray(fit.pilot.residuals)[np.asarray(fit.mask)]
            kept = np.flatnonzero(np.abs(raw) <= 2.241403 * float(fit.pilot.scale))
        return 2 * r * np.isin(np.arange(n), kept), len(kept)
    b = 0.5
    if fit.estimator == "s_regression":
        b *= 1 - (np.count_nonzero(fit.coef) + 1) / n
    if fit.estimator == "s_ridge":  # whose b depends on λ; the weights tell which it was
        b = np.mean(1 - np.asarray(fit.weights, float)[np.asarray(fit.mask)] ** 1.5)
        assert 0.25 - 1e-4 < b < 0.5 + 1e-4
    s = m_scale(r, b)
    return 2 * n * s * psi(r / s, C_HALF) / np.sum(psi(r / s, C_HALF) * r / s), 1


def violation(
    fit, X, y, *, q=1.0, l1_ratio=None, power=1.0, keep=0.75, penalty_weights=1.0, intercept=True
):
    """The worst breach of a first-order condition, relative to the size of its terms."""
    rows = np.asarray(fit.mask)
    X, y = np.asarray(X, float)[rows], np.asarray(y, float)[rows]
    coef, scales = np.asarray(fit.coef, float), np.asarray(fit.column_scales, float)
    scores, factor = _scores(fit, y - fit.predict(X), keep)
    Z = (X - np.median(X, axis=0) * intercept) / scales
    pull, size = scores @ Z, np.abs(scores) @ np.abs(Z)

    m, q = np.abs(coef * scales), 2.0 if fit.estimator.endswith("_ridge") else q
    weights = factor * float(fit.lam) * np.broadcast_to(penalty_weights, m.shape)
    with np.errstate(divide="ignore", invalid="ignore"):
        if "adaptive" in fit.estimator:
            weights = weights / np.abs(np.asarray(fit.pilot.coef, float) * scales) ** power
        slope = q * m ** (q - 1) if l1_ratio is None else l1_ratio + 2 * (1 - l1_ratio) * m
        limit = np.where(np.isinf(weights), np.inf, np.where(weights == 0, 0, weights * slope))
        breach = np.where(m > 0, np.abs(pull - np.sign(coef) * limit), np.abs(pull) - limit)
    worst = np.max(breach / np.where(size > 0, size, 1), initial=0)
    return max(worst, intercept * abs(scores.sum()) / np.abs(scores).sum())


def tolerance(fit):
    """What `violation` may be: rounding error, amplified by the ratio of signal to noise."""
    return 5e-4 if fit.coef.dtype == np.float32 else 1e-6
