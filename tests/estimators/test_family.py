"""What every estimator owes its user: an optimal, robust and equivariant fit."""

import jax
import numpy as np
import pytest

import jaxmm
from tests import optimality
from tests.samples import (
    CORE,
    FAMILY,
    NOISE,
    PENALISED,
    TALL,
    WIDE,
    error,
    estimator,
    linear,
    spectra,
)

everyone = pytest.mark.parametrize("name_of_fit", FAMILY)
core = pytest.mark.parametrize("name_of_fit", CORE)


def assert_optimal(name, X, y):
    fit = estimator(name)(X, y)
    assert fit.status == 0
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(fit))
    for stage, keywords in ((fit, FAMILY[name]), (fit.pilot, {})):
        if stage is not None:
            assert optimality.violation(stage, X, y, **keywords) < optimality.tolerance(fit)
    return fit


@everyone
def test_tall_fit_is_optimal_and_finds_the_truth(name_of_fit, precision):
    sample = linear(outliers=8)
    fit = assert_optimal(name_of_fit, sample.X, sample.y)
    assert fit.coef.dtype == precision and fit.estimator == name_of_fit
    assert error(fit, sample) < (0.7 if name_of_fit.startswith("s") else 0.35)
    assert 0.6 * NOISE < fit.scale < 1.6 * NOISE
    assert fit.outliers[:8].all() and fit.outliers[8:].mean() < 0.1
    assert (fit.weights[:8] == 0).all() and 0 <= fit.weights.min() <= fit.weights.max() <= 1
    np.testing.assert_allclose(fit.residuals, sample.y - fit.predict(sample.X), atol=1e-4)
    np.testing.assert_allclose(fit.column_scales, optimality.mad(sample.X), rtol=1e-5)


@pytest.mark.parametrize("name_of_fit", ["s_ridge"])
def test_a_dense_fit_is_optimal_at_a_small_scale(name_of_fit):
    for seed in range(3, 30):
        assert_optimal(name_of_fit, *spectra(seed=seed))


@pytest.mark.parametrize("name_of_fit", ["mm_elastic_net"])
def test_the_finish_does_not_jam_with_more_columns_selected_than_rows(name_of_fit):
    for seed in range(60):
        X, y, _ = linear(WIDE, seed, outliers=5)
        fit = estimator(name_of_fit)(X, y)
        assert fit.status == 0
        # These fits nearly interpolate, so float32 leaves their residuals three digits.
        assert optimality.violation(fit, X, y, **FAMILY[name_of_fit]) < 5e-3


@pytest.mark.parametrize("name_of_fit", PENALISED)
@pytest.mark.parametrize("seed", range(3))
def test_wide_and_collinear_fits_are_optimal(name_of_fit, seed, request):
    X, y = spectra(seed=seed)
    fit = assert_optimal(name_of_fit, X, y)
    assert fit.outliers[:4].all()
    assert np.median(np.abs(fit.residuals)) < 0.25
    X, y, _ = linear(WIDE, seed, outliers=5)
    if (name_of_fit, seed) == ("mm_elastic_net", 0) and request.config.getoption("--slow"):
        fit = estimator(name_of_fit)(X, y)
        assert fit.status == 0 and optimality.violation(fit, X, y, **FAMILY[name_of_fit]) < 5e-3
        reason = "it nearly interpolates, and on some CPUs XLA's rounding leaves 6e-4"
        request.applymarker(pytest.mark.xfail(reason=reason, raises=AssertionError))
    assert_optimal(name_of_fit, X, y)


@core
def test_wide_and_collinear_fits_are_optimal_in_float64(name_of_fit, float64):
    assert_optimal(name_of_fit, *linear(WIDE, outliers=5)[:2])
    assert_optimal(name_of_fit, *spectra())


@pytest.mark.parametrize("name_of_fit", ["mm_lasso", "adaptive_mm_lasso", "mm_bridge"])
@pytest.mark.parametrize("noise", [0.5, 0.01, 1e-3])
def test_wide_fit_recovers_the_support_however_strong_the_signal(name_of_fit, noise):
    sizes = []
    for seed in range(10):
        sample = linear(WIDE, seed, noise=noise, outliers=5)
        fit = estimator(name_of_fit)(sample.X, sample.y)
        assert fit.status == 0 and (fit.coef[:3] != 0).all()
        assert error(fit, sample) < 1.5 * noise
        sizes.append(np.count_nonzero(fit.coef))
    assert np.mean(sizes) < (25 if name_of_fit == "mm_lasso" else 8)


@everyone
@pytest.mark.parametrize("share", [0.1, 0.2])
@pytest.mark.parametrize("leverage", [False, True])
def test_fit_stays_as_outliers_move_away(name_of_fit, share, leverage):
    sample, fits = linear(seed=1), []
    bad = int(share * TALL[0])
    for distance in (30, 500, 1e6, 1e15):
        X, y = sample.X.copy(), sample.y.copy()
        y[:bad] = distance * (1 + np.arange(bad) / bad)
        if leverage:
            X[:bad, :4] = -distance / 5 + X[:bad, :4]
        fits.append(estimator(name_of_fit)(X, y))
    limit = 0.9 if name_of_fit.startswith("s") else 0.45
    for fit in fits:
        assert fit.outliers[:bad].all() and error(fit, sample) < limit
    np.testing.assert_allclose(fits[-1].coef, fits[-2].coef, atol=1e-3)


@pytest.mark.parametrize("name_of_fit", ["mm_lasso", "adaptive_mm_lasso"])
@pytest.mark.parametrize("distance", [30, 500, 1e6])
def test_wide_fit_stays_as_leverage_points_move_away(name_of_fit, distance):
    sample = linear(WIDE, seed=1)
    sample.X[:7, :10] -= distance / 5
    sample.y[:7] = distance
    fit = estimator(name_of_fit)(sample.X, sample.y)
    assert fit.outliers[:7].all() and error(fit, sample) < 0.8


@everyone
def test_fit_follows_shifts_units_and_column_order(name_of_fit, float64):
    X, y, _ = linear(outliers=8)
    fit = estimator(name_of_fit)(X, y)
    rng = np.random.default_rng(0)
    order, units, shifts = rng.permutation(8), 10 ** rng.uniform(-3, 3, 8), rng.normal(0, 100, 8)
    y_unit = 40
    groups = {"column_groups": order // 3} if "group" in name_of_fit else {}
    moved = estimator(name_of_fit)((X * units + shifts)[:, order], y_unit * y - 7, **groups)
    np.testing.assert_allclose(moved.coef, (y_unit * fit.coef / units)[order], rtol=1e-5)
    np.testing.assert_allclose(moved.residuals / y_unit, fit.residuals, atol=1e-5)
    np.testing.assert_allclose(moved.scale / y_unit, fit.scale, rtol=1e-5)


@pytest.mark.parametrize("name_of_fit", ["mm_elastic_net"])
@pytest.mark.parametrize("standardize", [True, False])
def test_a_tuned_elastic_net_has_no_unit_and_says_which_mix_it_took(name_of_fit, standardize):
    X, y, _ = linear(outliers=8)
    fit, moved = (
        estimator(name_of_fit)(x_unit * X, y_unit * y, standardize=standardize)
        for x_unit, y_unit in ((1, 1), (64, 2**-10))
    )
    np.testing.assert_allclose(moved.coef * 2**16, fit.coef, atol=1e-3)
    given = {"lam": moved.lam, "l1_ratio": float(moved.l1_ratio), "scale": moved.scale}
    again = estimator(name_of_fit)(64 * X, y / 2**10, standardize=standardize, **given)
    np.testing.assert_allclose(again.coef * 2**16, fit.coef, atol=1e-3)
    assert again.l1_ratio == moved.l1_ratio < 0.01


@everyone
def test_masked_rows_have_no_effect_whatever_they_hold(name_of_fit, precision):
    X, y, _ = linear(outliers=8)
    mask = np.arange(len(y)) % 4 != 1
    fit = estimator(name_of_fit)(X, y, mask=mask)
    X[~mask], y[~mask] = np.nan, np.inf
    spoilt = estimator(name_of_fit)(X, y, mask=mask)
    np.testing.assert_allclose(spoilt.coef, fit.coef, rtol=0, atol=0)
    for field in (spoilt.residuals, spoilt.weights, spoilt.outliers):
        assert not field[~mask].any()


@pytest.mark.parametrize("name_of_fit", [*CORE, "mm_regression", "sparse_lts"])
def test_mask_equals_dropping_the_rows(name_of_fit, float64):
    X, y, _ = linear(outliers=8)
    mask = np.arange(len(y)) % 4 != 1
    masked, dropped = (
        estimator(name_of_fit)(X, y, mask=mask),
        estimator(name_of_fit)(X[mask], y[mask]),
    )
    for field in ("coef", "intercept", "scale", "lam"):
        np.testing.assert_allclose(getattr(masked, field), getattr(dropped, field), rtol=1e-7)


@pytest.mark.parametrize(
    ("special", "keywords", "name_of_fit"),
    [
        ("mm_bridge", {"q": 1}, "mm_lasso"),
        ("mm_bridge", {"q": 2}, "mm_ridge"),
        ("s_bridge", {"q": 2}, "s_ridge"),
        ("s_bridge", {"q": 1}, "s_lasso"),
        ("adaptive_mm_bridge", {"q": 1}, "adaptive_mm_lasso"),
        ("mm_elastic_net", {"l1_ratio": 1}, "mm_lasso"),
        ("s_elastic_net", {"l1_ratio": 0}, "s_ridge"),
    ],
)
def test_special_cases_agree(special, keywords, name_of_fit):
    X, y, _ = linear(outliers=8)
    found, expected = getattr(jaxmm, special)(X, y, **keywords), estimator(name_of_fit)(X, y)
    assert found.estimator == special
    for field in ("coef", "scale", "lam"):
        np.testing.assert_array_equal(getattr(found, field), getattr(expected, field))


@pytest.mark.parametrize("name_of_fit", ["mm_lasso"])
@pytest.mark.parametrize("n", [1000, 6144])
def test_very_tall_fit_starts_from_a_sample_that_periodic_outliers_cannot_fill(name_of_fit, n):
    sample, row = linear((6144, 8)), np.arange(6144)
    for phase in range(3):
        X, y, bad = sample.X.copy(), sample.y.copy(), row % 3 == phase
        X[bad, 0], y[bad] = X[bad, 0] + 10, -30
        fit = estimator(name_of_fit)(X, y, mask=row < n)
        assert fit.status == 0 and fit.outliers[:n][bad[:n]].all() and error(fit, sample) < 0.15


@pytest.mark.parametrize("name_of_fit", ["mm_lasso"])
def test_very_wide_fit_works_on_a_subset_and_is_optimal_on_all_columns(name_of_fit):
    sample = linear((60, 2500), outliers=5)
    # The columns that matter come last, where no tie in their ranking can favour them.
    X = sample.X[:, ::-1]
    fit = assert_optimal(name_of_fit, X, sample.y)
    assert np.linalg.norm(fit.coef[::-1] - sample.beta) < 0.8


@pytest.mark.parametrize("name_of_fit", ["s_lasso"])
def test_given_lam_searches_further_than_tuning_does(name_of_fit):
    ratios = []
    for seed in range(8):
        X, y, _ = linear(WIDE, seed, outliers=5)
        tuned = estimator(name_of_fit)(X, y)
        given = estimator(name_of_fit)(X, y, lam=tuned.lam)
        assert given.status == 0 and optimality.violation(given, X, y) < optimality.tolerance(given)
        found, before = (
            len(y) * optimality.m_scale(y - fit.predict(X)) ** 2
            + tuned.lam * np.abs(fit.coef * fit.column_scales).sum()
            for fit in (given, tuned)
        )
        ratios.append(found / before)
    assert max(ratios) < 1.001 and min(ratios) < 0.99
