"""The estimators' objectives and optimality conditions, in NumPy and independent of jaxmm."""

import numpy as np
from scipy.optimize import brentq

C_HALF = 1.547645  # the bisquare constant of the M-scale with breakdown point 0.5


def rho(t, c):
    return 1 - (1 - np.clip(t / c, -1, 1) ** 2) ** 3


def psi(t, c):
    u = np.clip(t / c, -1, 1)
    return 6 * u * (1 - u**2) ** 2 / c


def m_scale(r, b=0.5, c=C_HALF, counts=None):
    def excess(u):
        return np.average(rho(r / np.exp(u), c), weights=counts) - b

    return np.exp(brentq(excess, -60, 60, xtol=1e-14))


def mad(X):
    return np.median(np.abs(X - np.median(X, axis=0)), axis=0) / 0.6744897501960817


def _in_rows(fit, x):
    rows = np.asarray(fit.mask)
    return np.ones(rows.sum()) if x is None else np.asarray(x, float)[rows]


def _scores(fit, r, keep, score):
    """The derivative of the loss in each residual, and the factor on λ."""
    counts = _in_rows(fit, fit.sample_weight)
    n = counts.sum()
    if fit.c1 is not None:
        return counts * score(r / float(fit.scale), float(fit.c1)) / float(fit.scale), 1
    if fit.estimator == "sparse_lts":
        if fit.pilot is None:
            order, kept = np.argsort(np.abs(r)), np.zeros(len(r))
            kept[order] = np.diff(np.minimum(np.cumsum([0, *counts[order]]), int((n + 1) * keep)))
        else:
            raw = _in_rows(fit, fit.pilot.residuals) / _in_rows(fit, fit.noise)
            kept = counts * (np.abs(raw) <= 2.241403 * float(fit.pilot.scale))
        return 2 * r * kept, kept.sum()
    b, is_tuned = 0.5, fit.path.cv_loss is not None
    is_convex = fit.estimator in ("s_lasso", "s_elastic_net")
    is_lowered = is_convex and is_tuned and 2 * np.size(fit.coef) >= len(r)
    if fit.estimator == "s_regression":
        b *= 1 - (np.size(fit.coef) + 1) / n
    elif (
        fit.estimator == "s_ridge" or is_lowered
    ):  # b then varies, and the weights tell which it was
        b = np.average(1 - _in_rows(fit, fit.weights) ** 1.5, weights=counts)
        assert (0.1 if is_lowered else 0.25) - 1e-4 < b < 0.5 + 1e-4
    s = m_scale(r, b, counts=counts)
    pulls = counts * psi(r / s, C_HALF)
    return 2 * n * s * pulls / np.sum(pulls * r / s), 1


def violation(
    fit, X, y, *, q=1.0, l1_ratio=None, power=1.0, keep=0.75, penalty_weights=1.0, intercept=True,
    column_groups=None, positive=False, score=psi,
):  # fmt: skip
    """The worst breach of a first-order condition, relative to the size of its terms."""
    rows, noise = np.asarray(fit.mask), _in_rows(fit, fit.noise)
    X, y = np.asarray(X, float)[rows], np.asarray(y, float)[rows]
    coef, scales = np.asarray(fit.coef, float), np.asarray(fit.column_scales, float)
    scores, factor = _scores(fit, (y - fit.predict(X)) / noise, keep, score)
    scores = scores / noise
    Z = (X - np.median(X, axis=0) * intercept) / scales
    pull, size = scores @ Z, np.abs(scores) @ np.abs(Z)
    if positive:
        assert (coef >= 0).all()
        pull = np.where(coef == 0, np.maximum(pull, 0), pull)  # the bound answers the rest

    m, q = np.abs(coef * scales), 2.0 if fit.estimator.endswith("_ridge") else q
    weights = factor * float(fit.lam) * np.broadcast_to(penalty_weights, m.shape)
    if l1_ratio is not None and fit.path.cv_loss is not None:  # it is for a y of spread 1
        l1_ratio = float(fit.l1_ratio)
    with np.errstate(divide="ignore", invalid="ignore"):
        if "adaptive" in fit.estimator:
            weights = weights / np.abs(np.asarray(fit.pilot.coef, float) * scales) ** power
        slope = q * m ** (q - 1) if l1_ratio is None else l1_ratio + 2 * (1 - l1_ratio) * m
        limit = np.where(np.isinf(weights), np.inf, np.where(weights == 0, 0, weights * slope))
        breach = np.where(m > 0, np.abs(pull - np.sign(coef) * limit), np.abs(pull) - limit)
    if column_groups is not None:
        breach = _breach_of_groups(column_groups, coef * scales, pull, weights)
    worst = np.max(breach / np.where(size > 0, size, 1), initial=0)
    return max(worst, intercept * abs(scores.sum()) / np.abs(scores).sum())


def _breach_of_groups(groups, beta, pull, weights):
    labels = np.arange(len(beta)) // groups if np.ndim(groups) == 0 else np.asarray(groups)
    breach = np.zeros(len(beta))
    for members in (labels == label for label in set(labels)):
        root, norm = np.sqrt(members.sum()), np.linalg.norm(beta[members])
        if norm > 0:
            breach[members] = np.abs(pull - weights * root * beta / norm)[members]
        else:
            breach[members] = np.linalg.norm(pull[members]) / root - weights[members]
    return breach


def tolerance(fit):
    """What `violation` may be: rounding error, amplified by the ratio of signal to noise."""
    return 5e-4 if fit.coef.dtype == np.float32 else 1e-6
