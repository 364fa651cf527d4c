import dataclasses

import jax
import numpy as np
import pytest

import jaxmm
from jaxmm import Options, Status
from tests import optimality
from tests.samples import NOISE, TALL, WIDE, error, estimator, linear

mm_lasso, adaptive = estimator("mm_lasso"), estimator("adaptive_mm_lasso")
SAMPLE = linear(outliers=8)
X, y = SAMPLE.X, SAMPLE.y


def assert_optimal(fit, X=X, y=y, **keywords):
    assert fit.status == 0
    assert optimality.violation(fit, X, y, **keywords) < optimality.tolerance(fit)


def test_path_runs_from_the_null_fit_through_the_chosen_one():
    fit = mm_lasso(X, y)
    path, best = fit.path, np.argmin(fit.path.cv_loss)
    assert (np.diff(path.lams) < 0).all() and (path.cv_se > 0).all()
    assert not path.coefs[0].any() and path.coefs[-1].any()
    assert path.lams[best] == fit.lam and path.intercepts[best] == pytest.approx(fit.intercept)
    np.testing.assert_array_equal(path.coefs[best], fit.coef)
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.lam = 1


@pytest.mark.parametrize("seed", range(3))
def test_given_lam_reproduces_the_tuned_fit_and_the_largest_selects_nothing(seed):
    X, y, _ = linear(seed=seed, outliers=8)
    tuned = mm_lasso(X, y)
    again = mm_lasso(X, y, lam=tuned.lam)
    assert again.path.cv_loss is None
    np.testing.assert_allclose(again.coef, tuned.coef, atol=1e-4)
    null = mm_lasso(X, y, lam=tuned.path.lams[0])
    assert_optimal(null, X, y)
    assert not null.coef.any()
    assert mm_lasso(X, y, lam=tuned.path.lams[0] / 4).coef.any()
    assert mm_lasso(X, y, lam=0).coef.all()


@pytest.mark.parametrize("name_of_fit", ["adaptive_mm_lasso", "s_ridge"])
def test_vector_of_lams_is_cross_validated_in_the_given_order(name_of_fit):
    lams = np.array([1e4, 0.5, 300.0], "f")
    fit = estimator(name_of_fit)(X, y, lam=lams)
    assert_optimal(fit)
    np.testing.assert_array_equal(fit.path.lams, lams)
    assert fit.lam == 0.5


def test_one_standard_error_rule_takes_the_largest_lam_that_is_nearly_best():
    fit = mm_lasso(X, y, rule="1se", repeats=2)
    path, best = fit.path, np.argmin(fit.path.cv_loss)
    assert_optimal(fit)
    assert fit.lam == path.lams[path.cv_loss <= path.cv_loss[best] + path.cv_se[best]].max()
    assert fit.lam > path.lams[best]


def test_fold_labels_keep_replicates_together():
    X, y, _ = linear((25, WIDE[1]), noise=2)
    X, y = np.repeat(X, 2, axis=0), np.repeat(y, 2)
    together = mm_lasso(X, y, folds=np.array(list("abcde"))[np.arange(50) // 10])
    apart = mm_lasso(X, y, folds=np.arange(50) % 5)
    # A replicate in the training folds gives its twin's noise away.
    assert apart.scale < together.scale / 2


def test_penalty_weights_free_and_exclude_columns_of_an_unstandardised_fit():
    weights = np.array([1, 1, np.inf, 0, 5, 1, 1, 1])
    fit = mm_lasso(X * 10, y, penalty_weights=weights, standardize=False, c1=4.685)
    assert_optimal(fit, X * 10, penalty_weights=weights)
    assert fit.coef[2] == 0 and fit.coef[3] != 0 and fit.c1 == pytest.approx(4.685)
    assert (fit.column_scales == 1).all()
    assert np.flatnonzero(fit.path.coefs[0]).tolist() == [3]


def test_fit_without_intercept():
    X, y, beta = linear(outliers=8)
    X += 2
    y += 2 * beta.sum() - 1
    fit = adaptive(X, y, fit_intercept=False)
    assert_optimal(fit, X, y, intercept=False)
    assert fit.intercept == 0 and np.linalg.norm(fit.coef - beta) < 0.3


def test_given_scale_is_used():
    fit = mm_lasso(X, y, scale=0.7)
    assert_optimal(fit)
    assert fit.scale == pytest.approx(0.7) and error(fit, SAMPLE) < 0.35


def test_small_given_scale_finds_a_strong_signal_in_wide_data():
    for seed in range(5):
        sample = linear(WIDE, seed, noise=0.01, outliers=5)
        fit = mm_lasso(sample.X, sample.y, scale=0.01)
        assert_optimal(fit, sample.X, sample.y)
        assert fit.scale == pytest.approx(0.01) and error(fit, sample) < 0.02


def test_start_decides_between_two_local_minima():
    y = X[:, 0] * np.where(np.arange(TALL[0]) % 2, 3, -3) + NOISE * X[:, 1]
    for sign in (1, -1):
        fit = mm_lasso(X, y, lam=1.0, scale=0.5, init=(0, sign * 3 * np.eye(8)[0]))
        assert_optimal(fit, y=y)
        assert fit.coef[0] == pytest.approx(3 * sign, abs=0.2)


def test_start_alone_still_tunes():
    fit = mm_lasso(X, y, init=(1.0, SAMPLE.beta))
    assert_optimal(fit)
    assert error(fit, SAMPLE) < 0.35


def test_adaptive_fit_keeps_its_pilot_and_drops_false_positives():
    X, y, _ = linear(WIDE, outliers=5)
    fit = adaptive(X, y)
    np.testing.assert_allclose(fit.pilot.coef, mm_lasso(X, y).coef, atol=1e-4)
    assert np.count_nonzero(fit.coef) < np.count_nonzero(fit.pilot.coef)


@pytest.mark.parametrize("name_of_fit", ["s_ridge"])
def test_papers_procedure(name_of_fit):
    fit = mm_lasso(X, y, options=Options.paper())
    assert_optimal(fit)
    assert error(fit, SAMPLE) < 0.35 and len(fit.path.lams) == 30
    steps = np.diff(fit.path.lams[1:])
    np.testing.assert_allclose(steps, steps[0], rtol=1e-3)
    ridge = estimator(name_of_fit)(X, y, options=Options.paper())
    assert fit.scale == pytest.approx(ridge.scale, rel=1e-4)


@pytest.mark.parametrize(
    ("options", "status"),
    [
        (Options(max_steps=6), Status.SEARCH_NOT_CONVERGED),
        (Options(max_newton_steps=1), Status.NOT_CONVERGED),
    ],
)
def test_step_limits_are_reported(options, status):
    with pytest.warns(jaxmm.FitWarning, match="step limit"):
        assert jaxmm.mm_lasso(X, y, options=options).status == status


def test_batched_fit_predicts_from_one_or_many_designs():
    fits = [mm_lasso(*linear(seed=seed)[:2]) for seed in range(2)]
    both = jax.tree.map(lambda *leaves: np.stack(leaves), *fits)
    expected = np.array([fit.intercept + X @ fit.coef for fit in fits])
    for rows in (X, np.stack([X, X]), jax.device_put(np.float32(X))):
        np.testing.assert_allclose(both.predict(rows), expected, atol=1e-4)
