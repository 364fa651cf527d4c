"""The search finds the right minimum, or says that it may not have."""

import jax
import numpy as np
import pytest

import jaxmm
from benchmarks.common import faults, hard, ordinary
from jaxmm import Doubt, Options
from tests import SHARED
from tests.engine.test_valid_rows import MM, mostly_blanks, rmse
from tests.samples import INTERCEPT, NOISE, TALL, WIDE, error, estimator, linear, quietly

mm_lasso = estimator("mm_lasso")
MOST_ROWS = Options(prefer="most_rows")


def doubts(fit):
    return Doubt(int(fit.doubts))


# Bad rows must not be absorbed.


@pytest.mark.parametrize(
    ("kind", "share"),
    [
        ("lost", 0.2),
        ("swapped", 0.25),
        ("other model", 0.2),
        ("biased batch", 0.2),
        ("shifted", 0.35),
    ],
)
def test_bad_rows_in_wide_data_are_rejected(kind, share):
    design = faults.Design(100, 200, true_columns=5, noise=0.02)
    for seed in range(4):
        data = faults.draw(design, kind, share, seed)
        fit = quietly(mm_lasso, data.X, data.y)
        assert rmse(fit, data.X_test, data.y_test) < 2 * design.noise
        # A bad response can lie near the true one by chance.
        assert fit.outliers[~data.good].mean() > 2 / 3 and fit.outliers[data.good].mean() < 0.05


@pytest.mark.parametrize("name_of_fit", ["mm_lasso", "adaptive_mm_lasso", "mm_bridge"])
def test_a_sparse_mm_estimator_withstands_lost_responses(name_of_fit):
    errors = []
    for seed in range(5):
        sample = linear(WIDE, seed, noise=0.02)
        sample.y[:10] = 0
        errors.append(error(quietly(estimator(name_of_fit), sample.X, sample.y), sample))
    assert max(errors) < 0.15


@pytest.mark.parametrize("name_of_fit", ["s_lasso", "s_bridge", "sparse_lts"])
def test_an_estimator_whose_objective_prefers_the_lost_responses_says_so(name_of_fit):
    """It can interpolate its share of the rows, and the zeros cost it no penalty."""
    for seed in range(4):
        sample = linear(WIDE, seed, noise=0.02)
        sample.y[:10] = 0
        fit = quietly(estimator(name_of_fit), sample.X, sample.y)
        assert error(fit, sample) < 0.15 or Doubt.SPARSER_FIT in doubts(fit)


def test_the_starts_do_not_leak_into_the_cross_validation():
    """A sparse start that had seen the held-out rows would make pure noise look predictable."""
    rng = np.random.default_rng(0)
    fits = [quietly(mm_lasso, rng.normal(size=WIDE), rng.normal(size=WIDE[0])) for _ in range(12)]
    assert np.mean([fit.scale for fit in fits]) > 0.88
    assert np.mean([fit.path.cv_loss[-1] - fit.path.cv_loss[0] for fit in fits]) > 0


def test_rows_in_another_unit_do_not_hide_among_skewed_columns():
    cases = [ordinary.skewed_with_bad_rows(np.random.default_rng(seed)) for seed in range(12)]
    errors = [rmse(quietly(mm_lasso, x.X, x.y), x.X_test, x.y_test) for x in cases]
    assert np.sort(errors)[-2] < 1  # the noise is 0.6, and a constant has 1.9


def test_a_wrong_response_does_not_mislead_the_folds_that_pass_through_it():
    ratios = []
    for seed in range(15):
        case = ordinary.wrong_response(np.random.default_rng(seed))
        fit, clean = (quietly(mm_lasso, case.X, case.y, mask=case.samples >= x) for x in (-1, 0))
        errors = (rmse(x, case.X_test, case.y_test) for x in (fit, clean))
        ratios.append([np.divide(*errors), fit.scale / clean.scale])
    assert np.all(np.median(ratios, axis=0) < [1.15, 1.5])


def test_an_odd_spectrum_with_a_wrong_response_is_flagged_although_a_fit_could_pass_through_it():
    cases = [hard.odd_spectrum(np.random.default_rng(seed)) for seed in range(100, 120)]
    assert sum(quietly(mm_lasso, case.X, case.y).outliers[0] for case in cases) >= 14


def test_heavy_tailed_columns_do_not_collapse_the_fit():
    for seed in range(25):
        sample = linear((40, 120), seed)
        X = sample.X.copy()
        X[:, 100:] /= np.random.default_rng(seed + 100).normal(size=(40, 20))
        fit = quietly(mm_lasso, X, sample.y, mask=np.ones(40, bool))
        assert np.all(fit.coef[:3] != 0) and fit.outliers.mean() < 0.25


# A valid minority must not be thrown away.


def with_dummy(seed, effect=100):
    X, y, _ = linear(TALL, seed)
    X[:, 3] = np.arange(len(y)) % 5 == 0
    return X, y + effect * X[:, 3]


@pytest.mark.parametrize("name_of_fit", MM)
def test_a_dummy_with_a_large_effect_is_kept_and_bad_rows_are_not(name_of_fit):
    for seed in range(3):
        X, y = with_dummy(seed)
        y[[1, 2, 3, 4]] += [30, -50, 80, -25]
        fit = quietly(estimator(name_of_fit), X, y)
        assert fit.coef[3] == pytest.approx(100, abs=1.5)
        assert fit.outliers[1:5].all() and fit.outliers.sum() <= 6


def test_every_level_of_a_factor_is_kept():
    for seed in range(10):
        rng = np.random.default_rng(seed)
        X, levels = np.eye(8)[np.arange(80) % 8], 30 * rng.normal(size=8)
        fit = quietly(mm_lasso, X, X @ levels + NOISE * rng.normal(size=80))
        np.testing.assert_allclose(fit.predict(np.eye(8)), levels, atol=1)


@pytest.mark.parametrize("baseline", [1e-2, 1e-4, 1e-5])
def test_a_peak_over_a_quiet_baseline_is_data(baseline):
    X, y, _ = linear(TALL)
    rng = np.random.default_rng(1)
    X[:, 3] = (np.arange(80) % 4 == 0) * rng.uniform(1, 3, 80) + baseline * rng.normal(size=80)
    fit = mm_lasso(X, y + 4 * X[:, 3])
    assert fit.coef[3] == pytest.approx(4, abs=0.3) and fit.outliers.sum() <= 1


@pytest.mark.parametrize("cells", [[-9999] * 6, [2e3, -4e3, 9e3, 1.5e3, 6e3, -3e4]])
def test_far_cells_that_the_response_ignores_are_still_rejected(cells):
    sample = linear(TALL)
    sample.X[:6, 0] = cells
    fit = quietly(mm_lasso, sample.X, sample.y)
    assert error(fit, sample) < 0.3 and fit.outliers[:6].all()


@pytest.mark.parametrize("name_of_fit", ["mm_lasso"])
def test_bic_keeps_the_minority_that_cross_validation_keeps(name_of_fit):
    n_kept = 0
    for seed in range(30):
        X, y, real = mostly_blanks(seed, WIDE, every=8)
        by_cv, by_bic = (
            quietly(estimator(name_of_fit), X, y, rule=rule, options=MOST_ROWS)
            for rule in ("min", "bic")
        )
        if not by_cv.outliers[real].any():
            n_kept += 1
            assert rmse(by_bic, X[real], y[real]) < 1  # the blanks' fit has 6
    assert n_kept >= 15


@pytest.mark.parametrize("name_of_fit", ["mm_lasso"])
@pytest.mark.parametrize("rule", ["1se", "bic"])
def test_a_sparser_rule_does_not_save_a_column_by_rejecting_its_rows(name_of_fit, rule):
    n_kept = n_sparser = 0
    for seed in range(40):
        X, y, _ = linear((70, 45), seed)
        X[:, 3] = np.arange(len(y)) < 4
        y = y + 8 * X[:, 3]
        by_cv, fit = (quietly(estimator(name_of_fit), X, y, rule=each) for each in ("min", rule))
        if not by_cv.outliers[:4].any():
            n_kept += 1
            n_sparser += fit.lam > by_cv.lam
            assert fit.coef[3] == pytest.approx(8, abs=2.5)
    assert n_kept >= 35 and n_sparser >= 20


@pytest.mark.parametrize("name_of_fit", ["sparse_lts", "s_regression", "s_ridge"])
def test_an_estimator_that_fits_the_majority_alone_says_so(name_of_fit):
    X, y, _ = mostly_blanks(0, TALL)
    # Trimming a quarter keeps some real samples, and so fits the blanks badly.
    wanted = Doubt.SPARSER_FIT if name_of_fit == "sparse_lts" else Doubt.MANY_OUTLIERS
    assert wanted in doubts(quietly(estimator(name_of_fit), X, y))


def test_most_rows_changes_nothing_without_a_rival():
    X, y, _ = linear(TALL, outliers=8)
    np.testing.assert_array_equal(mm_lasso(X, y, options=MOST_ROWS).coef, mm_lasso(X, y).coef)


def test_a_cluster_of_leverage_points_is_no_valid_minority():
    sample = linear(TALL)
    sample.X[:8], sample.y[:8] = 5 * np.eye(8)[0], INTERCEPT - 5
    fit = quietly(mm_lasso, sample.X, sample.y)
    assert error(fit, sample) < 0.3 and fit.outliers[:8].all()


# The grid and the scale


def test_error_between_batches_is_not_the_noise_of_a_row():
    """Each batch has an offset, and a column of its own that the other folds know nothing of."""
    X, y, _ = linear(TALL)
    batch = np.arange(80) % 5
    X[:, 3:] = np.eye(5)[batch]
    y += np.array([0, 6, -5, 11, -9])[batch]
    y[:4] += 5
    fit = quietly(mm_lasso, X, y, folds=batch)
    assert fit.scale < 2 * NOISE and fit.outliers[:4].all() and fit.outliers.sum() <= 6


def test_the_grid_goes_on_while_the_loss_falls():
    path = SHARED / "real" / "tecator.npz"
    if not path.exists():
        pytest.skip("needs real/tecator.npz in ../shared/data; docs/accuracy.md names its source")
    arrays = np.load(path)
    for fold in range(3):
        fit = quietly(mm_lasso, arrays["X"], arrays["Y"][:, 0], mask=np.arange(215) % 5 != fold)
        assert fit.lam > fit.path.lams[-1] and Doubt.LAM_AT_EDGE not in doubts(fit)


# Doubts


@pytest.mark.parametrize("shape", [TALL, WIDE])
def test_plain_data_raises_few_doubts(shape):
    samples = [linear(shape, seed, outliers=seed % 2 * shape[0] // 10) for seed in range(40)]
    assert sum(quietly(mm_lasso, X, y).doubts != 0 for X, y, _ in samples) <= 2


def test_many_outliers_raise_a_doubt():
    X, y, _ = linear(TALL, outliers=28)
    assert doubts(quietly(mm_lasso, X, y)) == Doubt.MANY_OUTLIERS


def test_a_fit_that_is_worse_than_its_scale_raises_a_doubt():
    X, y, _ = linear(TALL)
    tuned = mm_lasso(X, y)
    assert Doubt.POOR_FIT in doubts(quietly(mm_lasso, X, y, lam=tuned.path.lams[0]))
    assert doubts(mm_lasso(X, y, lam=tuned.lam)) == 0


def test_a_grid_that_misses_the_best_lam_raises_a_doubt():
    X, y, _ = linear(TALL)
    tuned = mm_lasso(X, y)
    high, around = (np.geomspace(tuned.path.lams[0], x * tuned.lam, 16) for x in (15, 0.2))
    assert Doubt.LAM_AT_EDGE in doubts(quietly(mm_lasso, X, y, lam=high))
    assert doubts(mm_lasso(X, y, lam=around)) == 0


def test_uneven_noise_raises_a_doubt():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 1))
    y = 3 * X[:, 0] + 0.3 * np.abs(X[:, 0]) * rng.normal(size=200)
    assert Doubt.UNEVEN_NOISE in doubts(quietly(jaxmm.mm_regression, X, y))


def test_a_broken_fit_is_seldom_silent():
    """Near the breakdown point, where some folds find the fit and others do not."""
    design, silent = faults.Design(100, 200, true_columns=5, noise=0.02), 0
    for seed in range(12):
        data = faults.draw(design, "shifted", 0.42, seed)
        fit = quietly(mm_lasso, data.X, data.y)
        warns = doubts(fit) & (Doubt.SPARSER_FIT | Doubt.WEAK_FIT)
        silent += rmse(fit, data.X_test, data.y_test) > 3 * design.noise and not warns
    assert silent <= 1


@pytest.mark.slow
def test_each_fit_of_a_batch_has_its_own_doubts():
    plain, blanks = linear(TALL), mostly_blanks(0, TALL)
    X, y = (np.stack([plain[i], blanks[i], plain[i]]) for i in (0, 1))
    y[2, 0] = np.nan
    fits = jax.vmap(lambda X, y: jaxmm.mm_lasso(X, y, options=Options(prefer="majority")))(X, y)
    assert fits.doubts.tolist() == [0, Doubt.RIVAL_FIT | Doubt.MANY_OUTLIERS, 0]
