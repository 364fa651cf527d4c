"""Everyday data, on which a robust fit must not lose to a plain one."""

import jax
import numpy as np
import pytest

import jaxmm
from benchmarks.common import faults
from jaxmm import Doubt, Options, Status
from tests import optimality
from tests.samples import FAMILY, INTERCEPT, TALL, WIDE, error, estimator, linear, quietly

lasso = estimator("mm_lasso")
MAD, MOST_ROWS = Options(column_scale="mad"), Options(prefer="most_rows")
TWINS = np.arange(WIDE[0]) // 2


def doubts(fit):
    return Doubt(int(fit.doubts))


def mad(X):
    return np.median(np.abs(X - np.median(X, axis=0)), axis=0) / 0.67449


# Columns that are constant but for rounding error.


@pytest.mark.parametrize("name_of_fit", ["mm_lasso", "mm_ridge", "s_ridge", "mm_regression"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("level", [1, 0, 100])
def test_rounding_error_is_no_predictor(name_of_fit, dtype, level):
    X, y, _ = linear()
    X = (X + 5).astype(dtype)
    a, b = np.random.default_rng(1).uniform(1, 2, (2, len(y))).astype(dtype)
    X[:, 5] = (a / b * b / a) * level if level else (a + b) - b - a
    assert np.ptp(X[:, 5]) > 0
    fit = estimator(name_of_fit)(X, y)
    assert fit.coef[5] == 0 and fit.outliers.mean() < 0.1
    assert not fit.outside(X)[~fit.outliers].any()


def test_a_column_that_is_pinned_in_most_rows_holds_no_sentinels():
    X, y, _ = linear()
    rng = np.random.default_rng(1)
    X[:, 5] = 1 + rng.integers(-2, 3, len(y)) * np.finfo(float).eps
    X[:8, 5] = rng.uniform(0.9, 0.99, 8)
    assert not lasso(X, y).outliers[:8].any()


@pytest.mark.parametrize(
    ("unit", "offset", "dtype"), [(1e-17, 0, float), (1e-3, 1e9, float), (1e-5, 1, np.float32)]
)
def test_a_small_signal_is_not_taken_for_rounding_error(unit, offset, dtype):
    X, y, beta = linear()
    X[:, 0] = offset + unit * X[:, 0]
    assert lasso(X.astype(dtype), y).coef[0] * unit == pytest.approx(beta[0], abs=0.3)


def test_a_dummy_beside_a_huge_column_is_not_taken_for_rounding_error():
    X, y, _ = linear()
    X[:, 4], X[:, 5] = 1e9 * (10 + X[:, 4]), (np.arange(len(y)) % 4 == 0) / 2
    assert lasso(np.float32(X), y + 10 * X[:, 5]).coef[5] == pytest.approx(10, abs=1)


# Columns whose MAD is far below their standard deviation.


def skewed(seed):
    X, y, _ = linear(WIDE, seed)
    X[:, 3:] = np.exp(1.8 * X[:, 3:])
    return X, y


@pytest.mark.parametrize("name_of_fit", ["mm_lasso", "mm_elastic_net", "mm_group_lasso"])
def test_skewed_columns_of_noise_are_held_back(name_of_fit):
    X, y = skewed(0)
    new = skewed(1)
    fits = [quietly(estimator(name_of_fit), X, y, options=x) for x in (None, MAD)]
    ours, theirs = (np.std(quietly(fit.predict, new[0]) - new[1]) for fit in fits)
    assert ours < 0.6 * theirs
    assert optimality.violation(fits[0], X, y, **FAMILY[name_of_fit]) < 5e-3


@pytest.mark.parametrize("name_of_fit", ["mm_lasso", "adaptive_mm_lasso", "s_ridge", "sparse_lts"])
def test_a_skewed_column_is_scaled_by_about_its_standard_deviation(name_of_fit):
    X, y = skewed(0)
    scales = quietly(estimator(name_of_fit), X, y).column_scales
    assert np.median(scales[3:] / X[:, 3:].std(axis=0)) == pytest.approx(1, abs=0.1)
    np.testing.assert_allclose(scales[:3], mad(X)[:3], rtol=1e-4)


def test_the_papers_scale_is_the_mad():
    X, y = skewed(0)
    assert Options.paper().column_scale == "mad"
    np.testing.assert_allclose(quietly(lasso, X, y, options=MAD).column_scales, mad(X), rtol=1e-4)


def test_bad_rows_do_not_widen_a_scale():
    X, y, _ = sample = linear(WIDE)
    X[:5, [0, 7]], y[:5] = np.random.default_rng(1).uniform(15, 25, (5, 2)), -20
    fit = lasso(X, y)
    np.testing.assert_allclose(fit.column_scales[[0, 7]], mad(X)[[0, 7]], rtol=1e-4)
    assert fit.outliers[:5].all() and error(fit, sample) < 0.8


# Copies.


@pytest.mark.parametrize("name_of_fit", ["mm_lasso", "mm_ridge"])
@pytest.mark.parametrize(("in_x", "in_y"), [(0, 0), (0.1, 0.1), (0.6, 0)])
def test_copies_share_a_fold(name_of_fit, in_x, in_y):
    X, y, _ = linear(WIDE)
    rng = np.random.default_rng(1)
    X, y = X[TWINS] + in_x * rng.normal(size=WIDE), y[TWINS] + in_y * rng.normal(size=WIDE[0])
    found, told = (quietly(estimator(name_of_fit), X, y, groups=x) for x in (None, TWINS))
    apart = quietly(estimator(name_of_fit), X, y, groups=np.arange(len(y)))
    assert found.scale == pytest.approx(told.scale, rel=0.25)
    assert found.scale > 1.3 * apart.scale


def test_the_levels_of_a_factor_are_no_copies():
    X, _, _ = linear(WIDE)
    level, rng = np.arange(WIDE[0]) % 10, np.random.default_rng(1)
    X = np.pad(np.eye(10)[level], ((0, 0), (0, WIDE[1] - 10)))
    fit = quietly(lasso, X, 10 * rng.normal(size=10)[level] + 0.5 * rng.normal(size=len(X)))
    assert fit.scale < 1 and fit.outliers.mean() < 0.15


@pytest.mark.parametrize("name_of_fit", ["mm_lasso", "adaptive_mm_lasso", "s_lasso"])
@pytest.mark.parametrize("share", [0.2, 0.3])
def test_a_tight_cluster_costs_no_more_than_its_rows(name_of_fit, share):
    design = faults.Design(*TALL, true_columns=8, noise=0.2)
    for seed in range(3):
        data = faults.draw(design, "cluster", share, seed)
        fits = [quietly(estimator(name_of_fit), data.X, data.y, mask=x) for x in (None, data.good)]
        ours, best = (np.linalg.norm(fit.predict(data.X_test) - data.y_test) for fit in fits)
        assert ours < 1.3 * best and fits[0].outliers[~data.good].all()
        assert Doubt.POOR_FIT not in doubts(fits[0])


def test_a_valid_crowd_counts_in_the_fit():
    X, y, beta = sample = linear()
    X[:20], y[:20] = X[0], INTERCEPT + X[0] @ beta
    fit = lasso(X, y)
    assert not fit.outliers[:20].any() and error(fit, sample) < 0.4
    assert optimality.violation(fit, X, y) < optimality.tolerance(fit)


def test_tall_data_needs_no_square_array():
    n = 3001
    X, y = (jax.ShapeDtypeStruct(shape, np.float32) for shape in ((n, 4), (n,)))
    assert f"{n},{n}" not in str(jax.make_jaxpr(jaxmm.mm_lasso)(X, y))


def test_a_crowd_is_found_among_more_rows_than_are_compared():
    data = faults.draw(faults.Design(600, 8, true_columns=8, noise=0.2), "cluster", 0.35, 0)
    fit = quietly(lasso, data.X, data.y)
    assert fit.outliers[~data.good].all() and fit.scale == pytest.approx(0.2, rel=0.15)


# Rows in order.


def drifting(shape, seed, in_x, in_noise):
    series = np.random.default_rng(seed).normal(size=(shape[0], shape[1] + 1))
    memory = np.append(in_noise, np.full(shape[1], in_x))
    for t in range(1, len(series)):
        series[t] = memory * series[t - 1] + np.sqrt(1 - memory**2) * series[t]
    return series[:, 1:], series[:, 1:4] @ [3, -2, 1.5] + series[:, 0]


@pytest.mark.parametrize(("shape", "in_x"), [(WIDE, 0.9), (TALL, 0.9), (TALL, 0)])
def test_a_drift_is_doubted_until_its_blocks_are_given(shape, in_x):
    X, y = drifting(shape, 0, in_x, 0.9)
    with pytest.warns(jaxmm.FitWarning, match="DEPENDENT_ROWS.*`groups`"):
        lasso(X, y)
    blocks = np.arange(len(y)) * 5 // len(y)
    assert Doubt.DEPENDENT_ROWS not in doubts(quietly(lasso, X, y, groups=blocks))


@pytest.mark.parametrize("shape", [TALL, WIDE])
def test_sorted_rows_and_neighbouring_copies_are_no_drift(shape):
    X, y, _ = linear(shape, noise=2)
    for rows in np.argsort(y), np.argsort(X[:, 0]), np.arange(len(y)) // 2:
        assert Doubt.DEPENDENT_ROWS not in doubts(quietly(lasso, X[rows], y[rows]))


# A bad response that the fit could pass through.


def test_a_response_that_its_fold_misses_by_far_is_not_absorbed():
    """Thirty components in fifty rows leave the fit room to pass through any one of them."""
    n_flagged = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(WIDE[0], 30)) @ rng.normal(size=(30, WIDE[1]))
        y = X[:, :20].sum(axis=1) / 25 + 0.6 * (np.arange(len(X)) == 0)
        X += 0.1 * rng.normal(size=WIDE)
        fit = quietly(lasso, X, y)
        n_flagged += fit.outliers[0]
        if not fit.outliers[0] and abs(fit.held_out_residuals[0]) > fit.c1 * fit.scale:
            # It may return only if no minimum rejects it, since all the other rows predict it.
            given = {"lam": fit.lam, "scale": fit.scale, "init": (fit.intercept, fit.coef)}
            others = quietly(lasso, X, y, mask=np.arange(len(y)) > 0, **given)
            assert abs(y[0] - others.predict(X[0])) < fit.c1 * fit.scale
        assert optimality.violation(fit, X, y) < 5e-3
    assert n_flagged >= 15


# A response with few values.


def classes(seed, gap=1.5):
    X, _, _ = linear(seed=seed)
    y = (np.arange(len(X)) % 5 < 2) * 1.0
    X[:, :4] += gap * y[:, None]
    return X, y


def ratings(seed):
    X, _, _ = linear(seed=seed)
    X = np.clip(np.round(3 + X), 1, 5)
    noise = 0.4 * np.random.default_rng(seed + 100).normal(size=len(X))
    return X, np.clip(np.round(0.8 * X[:, 0] + 0.2 * X[:, 1] + noise), 1, 5)


@pytest.mark.parametrize("name_of_fit", ["mm_lasso", "adaptive_mm_lasso", "mm_regression"])
@pytest.mark.parametrize("draw", [classes, ratings])
def test_classes_and_ratings_are_fitted_as_least_squares_would(name_of_fit, draw):
    (X, y), (X_new, y_new) = draw(0), draw(1)
    fit = estimator(name_of_fit)(X, y)
    plain = np.linalg.lstsq(np.insert(X, 0, 1, axis=1), y)[0]
    best = np.linalg.norm(y_new - np.insert(X_new, 0, 1, axis=1) @ plain)
    assert np.linalg.norm(y_new - fit.predict(X_new)) < 1.15 * best
    assert fit.status == Status.SUCCESS and fit.outliers.mean() < 0.03


@pytest.mark.parametrize("name_of_fit", ["mm_lasso", "mm_regression"])
def test_classes_that_nothing_predicts_are_doubted_and_can_be_fitted(name_of_fit):
    X, y = classes(0, gap=0)
    fit = quietly(estimator(name_of_fit), X, y)
    assert fit.status == Status.EXACT_FIT and doubts(fit) == Doubt.FEW_VALUES
    fit = quietly(estimator(name_of_fit), X, y, options=MOST_ROWS)
    assert fit.predict(X).mean() == pytest.approx(y.mean(), abs=0.06) and not fit.outliers.any()


@pytest.mark.parametrize("name_of_fit", ["s_lasso", "s_regression", "sparse_lts"])
def test_an_estimator_that_answers_to_the_majority_names_the_cause(name_of_fit):
    assert Doubt.FEW_VALUES in doubts(quietly(estimator(name_of_fit), *classes(0)))


def test_a_wrong_label_among_precise_standards_is_still_flagged():
    X, y = classes(0, gap=20)
    y[:10] = 1 - y[:10]
    np.testing.assert_array_equal(lasso(X, y).outliers, np.arange(len(y)) < 10)


# Doubts, and the search's limits.


def test_low_noise_raises_no_doubt():
    assert sum(bool(quietly(lasso, *linear(WIDE, seed, 0.03)[:2]).doubts) for seed in range(20)) < 2


def test_a_fit_that_predicts_nothing_is_doubted():
    data = faults.draw(faults.Design(600, 8, true_columns=8, noise=0.2), "shifted", 0, 0)
    assert not lasso(data.X, data.y).doubts
    assert doubts(quietly(lasso, data.X, data.y[::-1])) == Doubt.WEAK_FIT


def test_a_batch_moved_in_all_columns_is_rejected_up_to_two_fifths():
    design = faults.Design(200, 30, true_columns=3, noise=0.01)
    for seed in range(3):
        data = faults.draw(design, "biased batch", 0.4, seed)
        assert quietly(lasso, data.X, data.y).outliers[~data.good].all()


def test_a_search_that_runs_out_of_passes_says_so():
    X, y, _ = linear()
    with pytest.warns(jaxmm.FitWarning, match="max_passes"):
        assert lasso(X, y, options=Options(max_passes=1)).status == Status.SEARCH_NOT_CONVERGED
    assert lasso(X, y, options=Options(max_passes=2)).status == Status.SUCCESS


@pytest.mark.parametrize("name_of_fit", ["mm_lasso"])
def test_a_short_path_is_taken_from_a_full_search(name_of_fit):
    for seed in range(6):
        X, y, _ = sample = linear(seed=seed, outliers=8)
        fit = estimator(name_of_fit)(X, y, options=Options(n_lams=3))
        assert fit.status == 0 and not fit.doubts and error(fit, sample) < 0.4
        lams = fit.path.lams
        assert lams.shape == (3,) and (np.diff(lams) < 0).all() and not fit.path.coefs[0].any()
        np.testing.assert_array_equal(fit.path.coefs[lams == fit.lam], [fit.coef])
        assert fit.path.cv_loss[lams == fit.lam] == fit.path.cv_loss.min()


def test_the_starts_follow_the_breakdown_point():
    """Otherwise they fit 70% of the rows closely, and seem to beat a fit that answers for 90%."""
    X, y, _ = linear(noise=0.02)
    y[:24] += np.random.default_rng(1).normal(size=24)
    assert Doubt.SPARSER_FIT not in doubts(quietly(lasso, X, y, options=Options(breakdown=0.1)))
