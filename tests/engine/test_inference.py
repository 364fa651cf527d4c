import numpy as np
import pytest

import jaxmm
from tests import optimality
from tests.samples import INTERCEPT, TALL, estimator, linear, quietly


@pytest.mark.parametrize("name_of_fit", ["mm_regression", "adaptive_mm_lasso", "mm_bridge"])
def test_standard_errors_follow_the_asymptotic_covariance(name_of_fit, float64):
    X, y, _ = linear(outliers=8)
    X += 3
    fit = estimator(name_of_fit)(X, y, options=jaxmm.Options(covariance="paper"))
    n, t, selected = TALL[0], fit.residuals / fit.scale, fit.coef != 0
    a = np.mean(optimality.psi(t, fit.c1) ** 2)
    b = np.mean(optimality.psi(t + 1e-6, fit.c1) - optimality.psi(t - 1e-6, fit.c1)) / 2e-6
    design = np.column_stack([np.ones(n), X[:, selected]])
    V = design.T @ (fit.weights[:, None] * design) / fit.weights.sum()
    covariance = fit.scale**2 * a / b**2 * np.linalg.inv(V) / (n - design.shape[1])
    found = np.append(fit.intercept_error, fit.standard_errors[selected])
    np.testing.assert_allclose(found, np.sqrt(np.diag(covariance)), rtol=1e-5)
    assert not fit.standard_errors[~selected].any()

    slopes = (optimality.psi(t + 1e-6, fit.c1) - optimality.psi(t - 1e-6, fit.c1)) / 2e-6
    leverage = fit.weights * np.sum(design @ np.linalg.inv(V) * design, axis=1) / fit.weights.sum()
    pulls = np.linalg.solve(design.T @ (slopes[:, None] * design), design.T)
    errors = np.linalg.norm(pulls * optimality.psi(t, fit.c1) / np.sqrt(1 - leverage), axis=1)
    steps = np.outer([-2, 2], errors)
    moved = t + steps[..., None] * pulls / (pulls**2 @ slopes)[:, None]
    gains = np.sum(pulls * (optimality.psi(moved, fit.c1) - optimality.psi(t, fit.c1)), axis=-1)
    expected = fit.scale * errors / np.clip((gains / steps).min(axis=0), 0.5, 1)
    fit = estimator(name_of_fit)(X, y)
    found = np.append(fit.intercept_error, fit.standard_errors[selected])
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.slow
def test_intervals_hold_when_the_noise_grows_with_x():
    covered = []
    for seed in range(5000, 5600):
        x, errors = np.random.default_rng(seed).normal(size=(2, 200))
        fit = quietly(estimator("mm_regression"), x[:, None], 3 * x + 0.3 * np.abs(x) * errors)
        covered.append(abs(fit.coef[0] - 3) < 1.96 * fit.standard_errors[0])
    assert 0.92 <= np.mean(covered) < 0.98


@pytest.mark.slow
@pytest.mark.parametrize("name_of_fit", ["mm_regression", "adaptive_mm_lasso"])
def test_intervals_cover_the_truth(name_of_fit):
    covered = []
    for seed in range(100):
        X, y, beta = linear(seed=seed, outliers=4)
        fit = estimator(name_of_fit)(X, y)
        low, high = np.asarray(fit.confidence_intervals()).T
        covered += [*((low < beta) & (beta < high))[:3]]
        covered.append(abs(fit.intercept - INTERCEPT) < 1.96 * fit.intercept_error)
    assert 0.89 < np.mean(covered) < 0.98


@pytest.mark.parametrize("name_of_fit", ["mm_lasso", "mm_ridge", "s_lasso", "adaptive_mm_bridge"])
def test_biased_estimators_offer_no_intervals(name_of_fit):
    fit = estimator(name_of_fit)(*linear()[:2])
    assert fit.standard_errors is None
    with pytest.raises(ValueError, match="has no standard errors"):
        fit.confidence_intervals()
