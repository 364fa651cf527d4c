"""Awkward data that must be fitted, and rightly, by every estimator in both precisions."""

import jax
import numpy as np
import pytest

import jaxmm
from jaxmm import Status
from tests import optimality
from tests.samples import CORE, FAMILY, INTERCEPT, TALL, WIDE, error, estimator, linear, quietly


@pytest.fixture(params=FAMILY)
def name_of_fit(request):
    return request.param


@pytest.fixture
def fit(name_of_fit, precision):
    def checked(X, y, **keywords):
        result = estimator(name_of_fit)(X, y, **keywords)
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result))
        return result

    return checked


@pytest.fixture
def limit(name_of_fit):
    """On `error`. Estimators that minimise a scale are far less efficient than the others."""
    return 0.9 if name_of_fit.startswith("s") else 0.45


def test_constant_columns_get_zero(fit, limit):
    sample = linear(outliers=8)
    sample.X[:, 4], sample.X[:, 5] = 0, 7.3
    result = fit(sample.X, sample.y)
    assert result.status == 0 and not result.coef[4:6].any()
    assert error(result, sample) < limit


@pytest.mark.parametrize("ones", [4, 12])
@pytest.mark.parametrize("seed", range(3))
def test_rare_dummy_with_a_real_effect_is_found(fit, name_of_fit, ones, seed):
    X, y, _ = linear(seed=seed)
    X[:, 7] = np.arange(len(y)) < ones
    X[:, 6] = np.where(np.arange(len(y)) % 9 == 5, np.arange(len(y)) % 4 + 1, 0)  # mere counts
    result = fit(X, y + 8 * X[:, 7])
    assert result.status == 0 and abs(result.coef[6]) < 0.7
    if (name_of_fit, ones) == ("s_bridge", 4) and result.coef[7] == 0:
        # Four rows lower an S-scale about as much as the best column of noise, so the chosen λ
        # may drop both. The rows must then be flagged, and a smaller λ must find the effect.
        assert result.outliers[:4].all() and abs(result.path.coefs[-1, 7] - 8) < 2.5
    else:
        assert abs(result.coef[7] - 8) < 2.5


def test_column_that_varies_in_one_row_does_no_harm(fit, limit):
    sample = linear()
    sample.X[:, 7] = np.arange(TALL[0]) == 3  # so it is constant in the fold that leaves it out
    result = fit(sample.X, sample.y)
    assert result.status == 0
    assert np.linalg.norm(result.coef[:7] - sample.beta[:7]) < limit


def test_duplicate_columns_share_their_effect(fit, limit):
    X, y, beta = linear(outliers=8)
    X[:, 7] = X[:, 0]
    result = fit(X, y)
    assert result.status == 0 and abs(result.coef[0]) + abs(result.coef[7]) < 3.5
    assert np.linalg.norm(result.coef[:7] + np.eye(7)[0] * result.coef[7] - beta[:7]) < limit


def test_duplicate_rows(fit, limit):
    sample = linear(outliers=4)
    result = fit(np.tile(sample.X[:40], (2, 1)), np.tile(sample.y[:40], 2))
    assert result.status == 0 and error(result, sample) < 1.5 * limit


@pytest.mark.parametrize("untied", [0, 30])
@pytest.mark.parametrize("value", [0.0, 4.2])
def test_tied_response_gives_that_value(fit, value, untied):
    X, y, _ = linear()
    y[untied:] = value
    with pytest.warns(jaxmm.FitWarning, match="exactly on the returned fit"):
        result = fit(X, y)
    assert result.status == Status.EXACT_FIT and result.scale == 0 and not result.coef.any()
    assert float(result.intercept) == pytest.approx(value, abs=1e-6)
    np.testing.assert_array_equal(result.outliers, np.arange(len(y)) < untied)


@pytest.mark.parametrize("outliers", [0, 20])
@pytest.mark.parametrize("seed", range(2))
def test_exact_linear_response_is_recovered(fit, outliers, seed, precision):
    sample = linear(seed=seed, noise=0, outliers=outliers)
    result = quietly(fit, sample.X, sample.y)
    assert result.status == Status.EXACT_FIT and result.scale == 0
    assert error(result, sample) < (1e-4 if precision == "f4" else 1e-10)
    np.testing.assert_array_equal(result.outliers, np.arange(TALL[0]) < outliers)


@pytest.mark.parametrize("sentinel", [-9999, 1e12, 1e30, 1e300])
@pytest.mark.parametrize("place", ["cells", "rows", "y", "rows and y"])
def test_sentinels_are_outliers(fit, sentinel, place, limit):
    sample = linear()
    if place == "cells":
        sample.X[[0, 1, 2], [0, 1, 6]] = sentinel
    if "rows" in place:
        sample.X[:3] = sentinel
    if "y" in place:
        sample.y[:3] = sentinel
    result = fit(sample.X, sample.y)
    assert result.status == 0 and error(result, sample) < limit
    assert result.outliers[:3].all() and not result.weights[:3].any()


@pytest.mark.parametrize(("x_unit", "y_unit"), [(1e-12, 1), (1e12, 1), (1, 1e-12), (1e-12, 1e12)])
def test_extreme_units(fit, name_of_fit, x_unit, y_unit, limit):
    X, y, beta = linear(outliers=8)
    result = fit(X * x_unit, y * y_unit)
    assert result.status == 0 and result.outliers[:8].all()
    assert np.linalg.norm(np.asarray(result.coef, float) * x_unit / y_unit - beta) < limit


def test_large_offsets_cost_no_signal(fit):
    X, y, _ = linear(outliers=8)
    plain, offset = fit(X, y), fit(X + 1e9, y - 1e9)
    np.testing.assert_allclose(offset.coef, plain.coef, atol=5e-3)
    np.testing.assert_allclose(offset.predict(X + 1e9) + 1e9, plain.predict(X), atol=0.02)


def test_pure_noise_gives_a_nearly_flat_fit(fit, limit):
    for seed in range(4):
        X, y, beta = linear(seed=seed)
        result = fit(X, y - X @ beta)
        assert result.status == 0 and abs(result.intercept - INTERCEPT) < 0.4
        assert np.linalg.norm(result.coef) < limit


@pytest.mark.parametrize("name_of_fit", ["adaptive_mm_lasso"])
def test_pilot_that_selects_nothing_or_one_column(fit):
    sizes = set()
    for seed in range(30):
        X, y, beta = linear(WIDE, seed)
        result = fit(X, y - X @ beta)
        assert result.status == 0 and not result.coef[result.pilot.coef == 0].any()
        sizes.add(np.count_nonzero(result.pilot.coef))
    assert {0, 1} <= sizes


@pytest.mark.parametrize("name_of_fit", ["adaptive_mm_lasso", "s_ridge", "mm_regression"])
def test_one_predictor(name_of_fit, limit):
    sample = linear((40, 1), outliers=6)
    result = estimator(name_of_fit)(sample.X, sample.y)
    assert result.status == 0 and error(result, sample) < limit
    assert optimality.violation(result, sample.X, sample.y) < optimality.tolerance(result)


@pytest.mark.parametrize("name_of_fit", ["adaptive_mm_lasso"])
def test_as_many_columns_as_rows(name_of_fit):
    sample = linear((40, 40), outliers=4)
    result = estimator(name_of_fit)(sample.X, sample.y)
    assert result.status == 0 and error(result, sample) < 0.6


@pytest.mark.parametrize("name_of_fit", ["adaptive_mm_lasso", "s_ridge"])
def test_ten_rows_and_thousands_of_columns(name_of_fit):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        amount = rng.standard_normal(10)
        X = amount[:, None] * rng.uniform(0, 1, 2000) + 0.1 * rng.standard_normal((10, 2000))
        y = amount + 0.1 * rng.standard_normal(10)
        result = estimator(name_of_fit)(X, y)
        assert result.status == 0 and result.scale > 0
        assert optimality.violation(result, X, y) < optimality.tolerance(result)
        assert np.median(np.abs(result.predict(X) - amount)) < 0.25


@pytest.mark.parametrize("name_of_fit", ["mm_lasso"])
def test_birth_weights_select_rare_dummies(name_of_fit, shared_table):
    table = shared_table("birthwt")
    y, _ = table.pop("bwt"), table.pop("low")
    X = np.column_stack(list(table.values()))
    result = estimator(name_of_fit)(X, y)
    assert result.status == 0 and optimality.violation(result, X, y) < 5e-4
    coef = dict(zip(table, np.asarray(result.coef), strict=True))
    assert coef["ui"] < -200 and coef["smoke"] < -100 and coef["ht"] < 0


@pytest.mark.parametrize("name_of_fit", [CORE[0]])
def test_all_channels_of_the_glass_spectra(name_of_fit, shared_table):
    table = shared_table("glass")
    X, y = np.column_stack([table[f"ch{j}"] for j in range(1, 751)]), table["PbO"]
    assert (optimality.mad(X) == 0).any()
    result = estimator(name_of_fit)(X, y)
    assert result.status == 0 and optimality.violation(result, X, y) < 5e-4
    assert not result.coef[np.ptp(X, axis=0) == 0].any()
    assert result.outliers.mean() < 0.3
    majority = quietly(estimator(name_of_fit), X, y, options=jaxmm.Options(prefer="majority"))
    assert majority.scale < 0.12 and majority.outliers.mean() < 0.3
