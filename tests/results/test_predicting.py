"""Prediction intervals, rows outside the training data, and the doubt about bad cells."""

import functools
import warnings
from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxmm
from jaxmm import Doubt
from jaxmm._results import intervals
from jaxmm.sklearn._regressors import MMLasso
from tests import DATA
from tests.samples import INTERCEPT, TALL, WIDE, estimator, linear, quietly, spectra
from tests.support import pick

pytestmark = pytest.mark.xdist_group("mm_lasso")
lasso = estimator("mm_lasso")


def split(X, y, n):
    return X[:n], y[:n], X[n:], y[n:]


def covered(limits, y):
    return np.mean((limits[..., 0] <= y) & (y <= limits[..., 1]))


def test_margin_is_the_conformal_quantile_and_a_normal_tail_beyond():
    errors, ones = np.array([-3.0, 1, 99, 2, -4]), np.array([1.0, 1, 0, 1, 1])
    for level, size in [(0.2, 1), (0.5, 2.5), (0.8, 4)]:
        assert intervals.margin(np, errors, ones, level) == pytest.approx([size])
    tail = NormalDist().inv_cdf(0.995) / NormalDist().inv_cdf(0.9)
    assert intervals.margin(np, errors, ones, 0.99) == pytest.approx([4 * tail], rel=3e-3)
    assert intervals.margin(np, errors, np.array([0.01, 1, 0, 1, 0.01]), 0.7) < 2


@pytest.mark.parametrize(
    "name_of_fit", ["mm_lasso", "adaptive_mm_lasso", "s_ridge", "mm_regression"]
)
def test_intervals_cover_new_rows_and_few_of_those_are_outside(name_of_fit):
    shares, outside = [], []
    for seed in range(20):
        X, y, new_X, new_y = split(*linear((580, 8), seed, outliers=8)[:2], TALL[0])
        fit = quietly(estimator(name_of_fit), X, y)
        shares.append(covered(fit.prediction_intervals(new_X, 0.9), new_y))
        outside.append(fit.outside(new_X).mean())
    assert 0.86 < np.mean(shares) < 0.95 and max(outside) < 0.02


@pytest.mark.parametrize("given", [False, True])
def test_intervals_cover_on_wide_data_where_the_residuals_would_not(given):
    shares = []
    for seed in range(20):
        X, y, new_X, new_y = split(*linear((550, WIDE[1]), seed, outliers=5)[:2], WIDE[0])
        fit = quietly(lasso, X, y)
        fit = quietly(lasso, X, y, lam=fit.lam / 30) if given else fit
        naive = np.quantile(np.abs(fit.residuals[~fit.outliers]), 0.9)
        errors = np.abs(new_y - fit.predict(new_X))
        shares.append(
            [covered(fit.prediction_intervals(new_X, 0.9), new_y), np.mean(errors < naive)]
        )
    ours, in_sample = np.mean(shares, axis=0)
    assert 0.86 < ours < 0.97 and in_sample < 0.8


def test_a_fits_leverage_is_that_of_least_squares_and_widens_its_interval():
    X, y, _ = linear(outliers=8)
    fit = jax.device_get(jaxmm.mm_regression(X, y))
    design, rows = np.c_[np.ones(len(X)), X], np.c_[[0, 4, 12]] * np.eye(8)[7]
    inverse = np.linalg.inv(design[~fit.outliers].T @ design[~fit.outliers])
    own, new = (np.diag(x @ inverse @ x.T) for x in (design, np.c_[np.ones(3), rows]))
    np.testing.assert_allclose(fit.leverage.held_out, own / (1 - own * ~fit.outliers), rtol=1e-3)
    widths = np.ptp(fit.prediction_intervals(rows), axis=1)
    assert widths[0] < widths[1] < widths[2] / 1.1
    assert new[1] < 0.5 < 1 < new[2] and fit.outside(rows)[2]


def test_intervals_allow_for_long_tails():
    shares = []
    for seed in range(30):
        X, y, _ = linear((580, 8), seed, noise=0, outliers=8)
        X, y, new_X, new_y = split(X, y + np.random.default_rng(seed).standard_t(3, 580), TALL[0])
        shares.append(covered(quietly(lasso, X, y).prediction_intervals(new_X, 0.95), new_y))
    assert 0.935 < np.mean(shares) < 0.965


def test_intervals_are_for_a_new_sample_when_replicates_share_a_fold():
    shares = []
    for seed in range(12):
        X, y, _ = linear((525, WIDE[1]), seed, noise=2.0)
        twins = np.repeat(np.arange(25), 2)
        copies = X[twins] + 0.01 * np.random.default_rng(seed).normal(size=WIDE)
        splits = twins % 5, 5, np.arange(len(twins)) % 5
        fits = (quietly(lasso, copies, y[twins], folds=folds) for folds in splits)
        shares.append([covered(fit.prediction_intervals(X[25:], 0.9), y[25:]) for fit in fits])
    labelled, found, leaking = np.mean(shares, axis=0)
    assert 0.83 < labelled < 0.97 and 0.83 < found < 0.97 and leaking < 0.8


def test_outside_marks_far_cells_codes_gaps_and_broken_correlations():
    X, y, new, _ = split(*spectra((250, WIDE[1])), WIDE[0])
    fit = lasso(X, y)
    assert fit.outside(new).mean() < 0.03
    selected, idle = np.flatnonzero(fit.coef)[0], np.flatnonzero(fit.coef == 0)[0]
    rows = np.tile(X.mean(axis=0), (6, 1))
    rows[1, selected] += 1700 * X[:, selected].std()
    rows[2, idle], rows[3, idle] = -9999, np.nan
    rows[4, selected] += X[:, selected].std()  # well within its column's range
    rows[5] += 10 * (X[0] - rows[5])  # of the usual shape
    assert fit.outside(rows).tolist() == [False] + [True] * 5
    np.testing.assert_array_equal(fit.outside(jnp.asarray(rows)), fit.outside(rows))
    assert fit.outside(rows[1]).shape == () and fit.outside(rows[:0]).shape == (0,)


def test_flagged_rows_do_not_widen_the_domain_nor_constant_columns_close_it():
    X, y, _ = linear()
    X[:8, 0], X[:, 6], X[:, 7] = 60, 0.1, 1e6 + X[:, 7]
    fit = lasso(X, y)
    np.testing.assert_array_equal(fit.outside(X), np.arange(len(y)) < 8)
    assert fit.outside(X[9] + np.eye(8)[6])


def test_a_column_that_is_constant_in_the_good_rows_does_not_blunt_the_distances():
    X, y = spectra()
    X[:, 7] = 1  # in place of an intercept, so that it is not centred
    X[:4, 7] = 1.1
    fit = quietly(lasso, X, y, fit_intercept=False)
    np.testing.assert_array_equal(fit.outside(X), np.arange(len(y)) < 4)
    jagged = X[10] + 0.4 * np.ptp(X[4:], axis=0) * (-1) ** np.arange(X.shape[1])
    assert fit.outside(jagged)


def test_an_eager_prediction_warns_of_absurd_cells_alone():
    X, y, _ = linear(outliers=8)
    frame = pd.DataFrame(X, columns=list("abcdefgh"))
    model, new = MMLasso().fit(frame, y), 3 * frame
    with warnings.catch_warnings(action="error"):
        model.predict(new)
    new.iloc[4, 6] = -9999
    for call in (model.predict, model.prediction_intervals, model.fit_.predict):
        with pytest.warns(jaxmm.FitWarning, match=r"-9999 at row 4, column 6 \('g'\)") as caught:
            call(new)
        assert caught[0].filename == __file__
    assert model.outside(new)[4]
    for call in (model.fit_.outside, model.fit_.prediction_intervals):
        with pytest.raises(ValueError, match="was fitted there"):
            call(new.iloc[:, ::-1])


def test_batches_traces_and_files_agree_with_a_single_fit(tmp_path):
    X, y, _ = linear(outliers=8)
    singles = [lasso(X, sign * y) for sign in (1, -2)]
    jaxmm.save(tmp_path / "fits", jax.tree.map(lambda *x: np.stack(x), *singles))
    fits, new = jaxmm.load(tmp_path / "fits"), X[:5] * np.array([1, 1, 9, 1, 1])[:, None]

    def both(fit, rows):
        return fit.prediction_intervals(rows, 0.8), fit.outside(rows)

    expected = [np.stack(part) for part in zip(*(both(fit, new) for fit in singles), strict=True)]
    assert expected[0].shape == (2, 5, 2) and expected[1].sum() == 2
    np.testing.assert_allclose(expected[0].mean(axis=-1), fits.predict(new))
    with jax.numpy_rank_promotion("raise"):
        traced = jax.jit(both)(fits, new), jax.vmap(both, (0, None))(fits, new)
    for found in (both(fits, new), both(fits, np.stack([new, new])), *traced):
        np.testing.assert_allclose(found[0], expected[0], atol=1e-3)
        np.testing.assert_array_equal(found[1], expected[1])
    np.testing.assert_allclose(both(pick(fits, 0), new[0])[0], expected[0][0, 0])


def test_what_was_never_stored_gets_a_clear_message():
    X, y, beta = linear(outliers=8)
    old = jaxmm.load(DATA / "released" / "0.1.0" / "single.npz")
    for method in (old.outside, old.prediction_intervals):
        with pytest.raises(ValueError, match=r"saved by jaxmm 0\.1 .* Refit"):
            method(np.zeros(old.coef.shape))
    with pytest.raises(ValueError, match="held no row out"):
        lasso(X, y, lam=2.0, scale=0.6, init=(INTERCEPT, beta)).prediction_intervals(X)


def test_a_level_is_one_number_between_0_and_1():
    X, y, _ = linear(outliers=8)
    intervals = functools.partial(lasso(X, y).prediction_intervals, X)
    for level in (95, np.nan, "0.9", None, [0.9, 0.95], np.array([0.9, 0.95])):
        with pytest.raises(ValueError, match="level must lie between 0 and 1"):
            intervals(level)
    with pytest.raises(ValueError, match=r"inside jax\.jit a plain Python one"):
        jax.jit(intervals)(0.9)
    np.testing.assert_array_equal(intervals(np.array(0.9)), intervals(0.9))


def doubts_cells(X, y):
    return bool(quietly(lasso, X, y).doubts & Doubt.BAD_CELLS)


@pytest.mark.parametrize("seed", range(5))
def test_spikes_raise_a_doubt_that_cleaning_lifts(seed):
    rng = np.random.default_rng(seed)
    X, y = spectra(seed=seed)
    X[np.arange(20), rng.integers(WIDE[1], size=20)] += 5
    with pytest.warns(jaxmm.FitWarning, match="BAD_CELLS.*clean_cells"):
        lasso(X, y)
    assert not doubts_cells(jaxmm.clean_cells(X).values, y)
    X, y, _ = linear(WIDE, seed)
    assert doubts_cells(X + 10 * (rng.random(WIDE) < 0.02), y)


@pytest.mark.parametrize("seed", range(5))
def test_long_tails_dummies_and_leverage_points_are_no_spikes(seed):
    rng, (X, y, _) = np.random.default_rng(seed), linear(WIDE, seed)
    bad_rows = np.arange(WIDE[0])[:, None] < 10
    for design in (
        rng.standard_t(1, WIDE),
        rng.standard_t(3, WIDE),
        rng.lognormal(size=WIDE),
        rng.random(WIDE) < 0.03,
        X + 20 * bad_rows * (np.arange(WIDE[1]) == 5),
        np.where(bad_rows, 1000 * X, X),
    ):
        assert not doubts_cells(design, y)
