"""Which fit is taken: by BIC, by the objective alone, and among an S-estimator's minima."""

import itertools

import numpy as np
import pytest

import jaxmm
from benchmarks.common import scenarios
from tests import optimality
from tests.samples import WIDE, error, estimator, linear, quietly


@pytest.mark.slow
@pytest.mark.parametrize("name_of_fit", ["s_lasso", "s_bridge", "s_elastic_net"])
def test_tuned_s_estimators_predict_wide_data_with_many_true_columns(name_of_fit):
    errors, good_flagged = [], []
    design = scenarios.Scenario(*WIDE, 1.0, 0.5, (2.0,) * 8)
    for seed in range(32):
        data = scenarios.draw(design, seed)
        data.y[:3] += 50
        fit = quietly(estimator(name_of_fit), data.X, data.y)
        assert fit.outliers[:3].all()
        good_flagged.append(fit.outliers[3:].mean())
        errors.append(scenarios.score(data, fit.intercept, fit.coef).error)
    # A minimum through half the rows has an error of about 3, and the null fit one of 9.
    assert np.mean(good_flagged) < 0.02 and np.median(errors) < 2


@pytest.mark.slow
@pytest.mark.parametrize("name_of_fit", ["adaptive_mm_lasso"])
def test_bic_finds_exactly_the_true_columns_ever_more_often(name_of_fit):
    def share(n):
        samples = (linear((512, 8), seed, noise=3.0, outliers=n // 20) for seed in range(40))
        fits = (
            quietly(estimator(name_of_fit), X, y, rule="bic", mask=np.arange(512) < n)
            for X, y, _ in samples
        )
        return np.mean([np.flatnonzero(fit.coef).tolist() == [0, 1, 2] for fit in fits])

    assert share(40) < 0.85 <= share(512)


@pytest.mark.parametrize("name_of_fit", ["mm_lasso", "mm_group_lasso"])
def test_bic_does_not_interpolate_wide_data(name_of_fit):
    keywords = {"column_groups": 3} if "group" in name_of_fit else {}
    for seed in range(5):
        sample = X, y, _ = linear(WIDE, seed, outliers=5)
        fit, by_cv = (estimator(name_of_fit)(X, y, rule=rule) for rule in ("bic", "min"))
        assert fit.status == 0 and (fit.coef[:3] != 0).all() and error(fit, sample) < 1.1
        assert np.count_nonzero(fit.coef) <= min(10, np.count_nonzero(by_cv.coef))
        assert optimality.violation(fit, X, y, **keywords) < optimality.tolerance(fit)


@pytest.mark.parametrize("name_of_fit", ["s_lasso"])
def test_bic_does_not_give_up_on_a_strong_signal_in_wide_data(name_of_fit):
    errors = []
    for seed in range(20):
        sample = X, y, _ = linear(WIDE, seed, outliers=5)
        fit = quietly(estimator(name_of_fit), X, y, rule="bic")
        assert fit.coef.any()
        errors.append(error(fit, sample))
    assert np.median(errors) < 2  # the null fit's is 3.9


@pytest.mark.parametrize("name_of_fit", ["mm_lasso"])
def test_ranking_by_objective_finds_the_minima_that_the_default_passes_over(name_of_fit):
    ratios = []
    for seed, lam in enumerate([1.0, 3.0, 6.0, 9.0]):
        X, y, _ = linear(WIDE, seed)
        X[:5], y[:5] = 5 * np.eye(WIDE[1])[9], 15  # a cluster that one more column explains
        lowest, robust = (
            quietly(
                estimator(name_of_fit), X, y, lam=lam, scale=0.6, options=jaxmm.Options(rank_by=by)
            )
            for by in ("objective", "robustness")
        )
        assert optimality.violation(lowest, X, y) < optimality.tolerance(lowest)
        found, before = (
            optimality.rho(fit.residuals / 0.6, fit.c1).sum()
            + lam * np.abs(fit.coef) @ fit.column_scales
            for fit in (lowest, robust)
        )
        ratios.append(found / before)
    assert max(ratios) < 1.0001 and min(ratios) < 0.9


@pytest.mark.parametrize("name_of_fit", ["mm_elastic_net"])
@pytest.mark.parametrize("started", [False, True], ids=["tuned", "from a start"])
def test_a_lowest_minimum_that_absorbs_the_outliers_says_so(name_of_fit, started):
    def both(X, y):
        keywords = {"l1_ratio": 0.35}  # dense enough to absorb them
        robust = quietly(estimator(name_of_fit), X, y, **keywords)
        given = {"lam": robust.lam, "scale": robust.scale, "init": (robust.intercept, robust.coef)}
        options = jaxmm.Options(rank_by="objective")
        keywords = given | {"l1_ratio": float(robust.l1_ratio)} if started else keywords
        return robust, quietly(estimator(name_of_fit), X, y, options=options, **keywords)

    for seed in range(3):
        robust, lowest = both(*linear(WIDE, seed, outliers=5)[:2])
        assert robust.outliers[:5].all() and not robust.doubts & jaxmm.Doubt.OTHER_MINIMUM
        assert not lowest.outliers[:5].any() and lowest.doubts & jaxmm.Doubt.OTHER_MINIMUM
        _, on_clean_data = both(*linear(WIDE, seed)[:2])
        assert not on_clean_data.doubts & jaxmm.Doubt.OTHER_MINIMUM


@pytest.mark.parametrize("name_of_fit", ["mm_regression"])
def test_the_lowest_minimum_is_doubted_only_where_it_disputes_a_cluster(name_of_fit):
    disputes = []
    for seed, shift in itertools.product(range(3), (5, 7, 100)):
        X, y, _ = linear(seed=seed)
        X[:8], y[:8] = 10 * np.eye(X.shape[1])[5], shift
        default, lowest = (
            quietly(estimator(name_of_fit), X, y, options=jaxmm.Options(rank_by=by))
            for by in ("robustness", "objective")
        )
        disputes.append(default.outliers[0] != lowest.outliers[0])
        assert bool(lowest.doubts & jaxmm.Doubt.OTHER_MINIMUM) == disputes[-1]
        assert lowest.doubts & jaxmm.Doubt.RIVAL_FIT == default.doubts & jaxmm.Doubt.RIVAL_FIT
    assert any(disputes) and not all(disputes)


@pytest.mark.parametrize("name_of_fit", ["s_bridge"])
def test_ranking_by_objective_never_raises_an_s_objective(name_of_fit):
    """Its random subsets can be of very few rows, and each needs a scale."""
    for seed in range(4):
        X, y, _ = linear(seed=seed, outliers=8)
        lowest, robust = (
            estimator(name_of_fit)(X, y, lam=2.0, options=jaxmm.Options(rank_by=by))
            for by in ("objective", "robustness")
        )
        assert optimality.violation(lowest, X, y, q=0.5) < optimality.tolerance(lowest)
        found, before = (
            len(y) * optimality.m_scale(fit.residuals) ** 2
            + 2.0 * np.sqrt(np.abs(fit.coef) * fit.column_scales).sum()
            for fit in (lowest, robust)
        )
        assert found < 1.0001 * before
