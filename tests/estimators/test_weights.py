"""`sample_weight` acts as repeated rows, and `noise` as each row's unit."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxmm
from jaxmm._core import scales
from jaxmm.sklearn._regressors import MMLasso
from tests import optimality
from tests.samples import FAMILY, INTERCEPT, NOISE, TALL, WIDE, error, estimator, linear, quietly
from tests.support import assert_same_fit, pick, screen

N = 40
SAMPLE = X, y, BETA = linear((N, TALL[1]), outliers=4)
# They sum to the rows of TALL, so that the repeated rows share its programs.
COUNTS = np.random.default_rng(0).permutation(np.resize([0, 1, 2, 3, 4], N))
FOLDS = np.arange(N) % 5


def repeated(*arrays):
    return [np.repeat(x, COUNTS, axis=0) for x in arrays]


@pytest.mark.parametrize("unit", [1, 0.1, 1 / 3, 7e4])
def test_weighted_median_is_that_of_repeated_entries(unit):
    rng = np.random.default_rng(0)
    x, counts = np.float32(rng.integers(20, size=(200, 9))), rng.integers(4, size=(200, 9))
    counts[:, 0] += 1
    expected = [np.median(np.repeat(*pair)) for pair in zip(x, counts, strict=True)]
    found = jax.jit(scales.median)(x, np.float32(unit * counts))
    np.testing.assert_array_equal(found[:, 0], expected)


@pytest.mark.parametrize("name_of_fit", ["mm_regression"])
@pytest.mark.parametrize("covariance", ["sandwich", "paper"])
def test_unpenalised_fit_is_that_of_repeated_rows(name_of_fit, covariance, float64):
    fit, options = estimator(name_of_fit), jaxmm.Options(covariance=covariance)
    ours, theirs = (
        fit(X, y, sample_weight=COUNTS, options=options),
        fit(*repeated(X, y), options=options),
    )
    for a, b in ((ours, theirs), (ours.pilot, theirs.pilot)):
        for field in ("coef", "intercept", "scale", "standard_errors", "column_scales"):
            np.testing.assert_allclose(getattr(a, field), getattr(b, field), rtol=1e-5)
        np.testing.assert_allclose(*repeated(a.weights), b.weights, atol=1e-6)
    np.testing.assert_array_equal(ours.mask, COUNTS > 0)


@pytest.mark.parametrize(
    ("name_of_fit", "given"),
    [
        ("mm_lasso", {"lam": 5.0, "scale": 0.6}),
        ("s_lasso", {"lam": 20.0}),
        ("sparse_lts", {"lam": 0.1}),
    ],
)
def test_fit_at_a_given_lam_is_that_of_repeated_rows(name_of_fit, given):
    fit, given = estimator(name_of_fit), given | {"init": (INTERCEPT, BETA)}
    ours, theirs = fit(X, y, sample_weight=COUNTS, **given), fit(*repeated(X, y), **given)
    assert ours.status == 0 and 3 <= np.count_nonzero(ours.coef) < len(BETA)
    for field in ("coef", "intercept", "scale", "column_scales"):
        np.testing.assert_allclose(getattr(ours, field), getattr(theirs, field), atol=1e-4)


@pytest.mark.parametrize("name_of_fit", ["mm_lasso"])
def test_cross_validation_is_that_of_repeated_rows(name_of_fit):
    fit, given = estimator(name_of_fit), {"lam": np.geomspace(12, 2, 6), "scale": 0.6}
    given["options"] = jaxmm.Options(path_tolerance=1e-3)
    ours = fit(X, y, sample_weight=COUNTS, folds=FOLDS, **given)
    theirs = fit(*repeated(X, y), folds=repeated(FOLDS)[0], **given)
    np.testing.assert_allclose(ours.path.cv_loss, theirs.path.cv_loss, atol=0.001)
    assert ours.lam == theirs.lam
    np.testing.assert_allclose(ours.coef, theirs.coef, atol=1e-4)


@pytest.mark.parametrize("name_of_fit", ["adaptive_mm_lasso", "s_ridge"])
def test_tuned_fit_is_optimal_with_weights_and_noise(name_of_fit):
    for seed in range(4):
        rng, sample = np.random.default_rng(seed), linear(WIDE, seed, outliers=5)
        by_row = {name: rng.lognormal(0, 0.5, WIDE[0]) for name in ("sample_weight", "noise")}
        fit = estimator(name_of_fit)(sample.X, sample.y, **by_row)
        assert fit.status == 0 and 0 <= fit.weights.min() <= fit.weights.max() <= 1
        for stage in filter(None, (fit, fit.pilot)):
            assert optimality.violation(stage, *sample[:2]) < optimality.tolerance(fit)


def weighted(X, y, weights, noise=None):
    """One program for the rest of the tests."""
    noise = np.ones(len(y)) if noise is None else noise
    return quietly(estimator("mm_lasso"), X, y, sample_weight=weights, noise=noise)


def test_ones_change_nothing_zeros_mask_and_a_factor_only_moves_lam():
    X, y, _ = linear(outliers=8)
    keep = np.arange(len(y)) % 4 != 1
    plain = estimator("mm_lasso")(X, y, mask=keep)
    X[~keep], y[~keep] = np.nan, np.inf
    assert_same_fit(weighted(X, y, keep), plain)
    for factor in (1e-20, 1 / 7, 1e6):
        scaled = weighted(X, y, factor * keep)
        np.testing.assert_allclose(scaled.coef, plain.coef, atol=1e-3)
        assert scaled.lam == pytest.approx(factor * plain.lam, rel=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_the_weighty_rows_win_although_they_are_fewer(seed):
    sample = X, y, beta = linear(seed=seed)
    light = np.arange(len(y)) % 5 < 3
    y[light] = 9 - X[light] @ beta
    fit = weighted(X, y, np.where(light, 0.05, 1))
    assert error(fit, sample) < 0.6 and 0.5 * NOISE < fit.scale < 2 * NOISE
    assert fit.outliers[light].mean() > 0.8 and not fit.doubts & jaxmm.Doubt.MANY_OUTLIERS


def test_a_row_with_half_the_weight_is_named_as_the_cause():
    X, y, _ = linear()
    weights = np.where(np.arange(len(y)) == 3, 2.0 * len(y), 1)
    with pytest.warns(jaxmm.FitWarning, match="one row that holds half the weight"):
        fit = jaxmm.mm_lasso(X, y, sample_weight=weights, noise=np.ones(len(y)))
    assert fit.status == jaxmm.Status.EXACT_FIT and abs(fit.residuals[3]) < 1e-4


def test_known_noise_gains_precision_and_judges_each_row_in_its_unit():
    gains = []
    for seed in range(40):
        rng, sample = np.random.default_rng(seed), linear(seed=seed, noise=0)
        noise, ones = rng.permutation(np.geomspace(0.05, 5, TALL[0])), np.ones(TALL[0])
        y = sample.y + noise * rng.normal(size=len(noise))
        precise = np.argsort(noise)[:3]
        y[precise] += 1.5  # small beside the noise of most rows
        fit = weighted(sample.X, y, ones, noise)
        assert fit.outliers[precise].all() and fit.outliers.sum() <= 6 and 0.7 < fit.scale < 1.6
        np.testing.assert_allclose(fit.residuals, y - fit.predict(sample.X), atol=1e-4)
        gains.append(error(weighted(sample.X, y, ones), sample) / error(fit, sample))
    assert np.median(gains) > 3
    other_unit = weighted(sample.X, y, ones, 64 * noise)
    np.testing.assert_allclose(other_unit.coef, fit.coef, atol=1e-4)
    assert other_unit.scale == pytest.approx(fit.scale / 64, rel=1e-3)


def test_intervals_follow_the_noise_of_the_new_rows():
    rng, sample = np.random.default_rng(0), linear((2080, 8), noise=0)
    noise = rng.lognormal(0, 1, len(sample.y))
    y = sample.y + noise * rng.normal(size=len(noise))
    fit = weighted(sample.X[:80], y[:80], np.ones(80), noise[:80])
    low, high = fit.prediction_intervals(sample.X[80:], 0.9, noise=noise[80:]).T
    # The model's own error adds to that of the reference, and shows only where that is small.
    levels = np.array([0.1, 100, 300])
    widths = np.diff(fit.prediction_intervals(sample.X[[80] * 3], noise=levels))[:, 0] / levels
    assert widths[0] > 1.1 * widths[1] and widths[1] == pytest.approx(widths[2], rel=1e-4)
    for rows in (noise[80:] > 1, noise[80:] <= 1):
        assert 0.8 < np.mean(((low < y[80:]) & (y[80:] < high))[rows]) < 0.97
    with pytest.raises(ValueError, match="Give `noise` for the new rows"):
        fit.prediction_intervals(sample.X)


@pytest.mark.parametrize("name", ["sample_weight", "noise"])
def test_bad_values_are_refused_by_every_way_in(name):
    def spoilt(value):
        return np.where(np.arange(N) == 7, value, 1.0)

    calls = [getattr(jaxmm, fit) for fit in FAMILY if "group" not in fit] + [MMLasso().fit]
    calls.append(lambda X, y, **given: jaxmm.fit_many(jaxmm.mm_lasso, [X] * 2, [y] * 2, **given))
    for call in calls:
        for value in (-1, np.nan, np.inf):
            with pytest.raises(ValueError, match=f"{name} must be .* at row 7"):
                call(X, y, **{name: spoilt(value)})
        with pytest.raises(ValueError, match=f"{name} (is zero in every row|must be positive)"):
            call(X, y, **{name: np.zeros(N)})
        with pytest.raises(ValueError, match=name):
            call(X, y, **{name: np.ones(N - 1)})
    for call in calls[:-1]:
        with pytest.raises(ValueError, match=f"indexes of .*{name}.* disagree"):
            call(pd.DataFrame(X), y, **{name: pd.Series(np.ones(N))[::-1]})


def test_a_batch_has_weights_of_its_own_and_faults_of_its_own(tmp_path):
    X, y, _ = linear(outliers=8)
    weights, noise = np.random.default_rng(0).uniform(0.5, 2, (2, 6, len(y)))
    weights[0, 9], weights[2, 3], weights[3, 3], weights[4], noise[5, 0] = 0, -1, np.nan, 0, 0
    by_row = {"sample_weight": weights, "noise": noise}
    fits = quietly(jaxmm.fit_many, jaxmm.mm_lasso, X, y, checkpoint=tmp_path, **by_row)
    invalid, none_left = jaxmm.Status.INVALID_ARGUMENT, jaxmm.Status.TOO_FEW_ROWS
    assert fits.status.tolist() == [0, 0, invalid, invalid, none_left, invalid]
    for i in range(2):
        assert_same_fit(pick(fits, i), weighted(X, y, weights[i], noise[i]))
    with pytest.raises(ValueError, match="differs in sample_weight"):
        jaxmm.fit_many(
            jaxmm.mm_lasso, X, y, checkpoint=tmp_path, **by_row | {"sample_weight": noise}
        )


def test_a_function_of_the_users_keeps_its_own_meaning_of_noise():
    def own(X, y, noise):
        return screen(X, y, lam=np.sum(noise))

    for noise, lams in [
        (-0.5, [-0.5] * 2),
        (np.ones((2, 3)), [6, 6]),
        ([np.ones(N), 2 * np.ones(N)], [N, 2 * N]),
    ]:
        assert jaxmm.fit_many(own, [X, X], [y, y], noise=noise).lam.tolist() == lams


def test_a_regressor_passes_them_on():
    X, y, _ = linear(outliers=8)
    weights, noise = np.random.default_rng(0).uniform(0.5, 2, (2, len(y)))
    model = MMLasso().fit(X, y, sample_weight=weights, noise=noise)
    np.testing.assert_array_equal(model.coef_, weighted(X, y, weights, noise).coef)
