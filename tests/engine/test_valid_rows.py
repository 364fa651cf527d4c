"""The valid end of a response is kept by default, and bad rows that resemble it are not."""

import jax
import numpy as np
import pytest

import jaxmm
from benchmarks.common import hard
from jaxmm import Doubt, Options, Status
from tests.samples import INTERCEPT, NOISE, TALL, estimator, linear, quietly

mm_lasso = estimator("mm_lasso")
SPARSE = ["mm_lasso", "adaptive_mm_lasso", "mm_bridge", "mm_elastic_net"]
MM = [*SPARSE, "adaptive_mm_bridge", "mm_ridge", "mm_regression"]


def rmse(fit, X, y):
    return np.sqrt(np.mean((fit.predict(X) - y) ** 2))


def least_squares_rmse(X, y, X_new, y_new):
    coef = np.linalg.lstsq(np.insert(X, 0, 1, axis=1), y)[0]
    return np.sqrt(np.mean((np.insert(X_new, 0, 1, axis=1) @ coef - y_new) ** 2))


def mostly_blanks(seed, shape, every=3):
    """Blanks whose response is all but exact, and real samples that X predicts only roughly."""
    rng = np.random.default_rng(seed)
    X, real = rng.normal(size=shape), np.arange(shape[0]) % every == 0
    y = np.where(real, rng.uniform(2, 10, len(X)), 0) + 0.01 * rng.normal(size=len(X))
    X[:, 0] = y + 0.2 * rng.normal(size=len(X))
    return X, y, real


@pytest.mark.parametrize("name_of_fit", MM)
@pytest.mark.parametrize("sign", [1, -1], ids=["high end", "low end"])
def test_samples_among_blanks_are_kept_and_wrong_responses_are_not(name_of_fit, sign):
    X, y, real = mostly_blanks(0, TALL)
    y[[1, 2]] = 40, -30
    fit = estimator(name_of_fit)(X, sign * y)
    assert fit.outliers[[1, 2]].all() and fit.outliers.sum() <= 3
    assert rmse(fit, X[real], sign * y[real]) < 0.3


@pytest.mark.parametrize("name_of_fit", ["s_lasso", "s_bridge", "s_elastic_net"])
def test_a_sparse_s_estimator_follows_the_samples_among_blanks(name_of_fit):
    X, y, real = mostly_blanks(0, TALL)
    assert rmse(quietly(estimator(name_of_fit), X, y), X[real], y[real]) < 0.3


@pytest.mark.parametrize("name_of_fit", MM)
def test_the_majority_can_still_be_preferred(name_of_fit):
    X, y, real = mostly_blanks(0, TALL)
    with pytest.warns(jaxmm.FitWarning, match="most_rows"):
        fit = estimator(name_of_fit)(X, y, options=Options(prefer="majority"))
    assert fit.doubts & Doubt.RIVAL_FIT and fit.outliers[real].all()


RECORDINGS = {
    "at a detection limit": lambda y, limit: np.maximum(y, limit),
    "as half of it": lambda y, limit: np.where(y > limit, y + 10, (limit + 10) / 2),
    "as zero": lambda y, limit: np.where(y > limit, y, 0),
    "at saturation": lambda y, limit: np.minimum(y, 2 - limit),
}


@pytest.mark.parametrize("name_of_fit", ["mm_lasso", "adaptive_mm_lasso", "mm_regression"])
@pytest.mark.parametrize("record", RECORDINGS.values(), ids=RECORDINGS)
def test_a_response_piled_at_one_end_is_no_exact_fit(name_of_fit, record):
    for seed in range(3):
        (X, y, _), (X_new, y_new, _) = linear(seed=seed), linear((400, 8), seed + 10)
        y, y_new = record(y, 3), record(y_new, 3)
        assert np.mean(y == np.median(y)) > 0.6
        fit = quietly(estimator(name_of_fit), X, y)
        assert fit.status == Status.SUCCESS and fit.outliers.mean() < 0.1
        assert rmse(fit, X_new, y_new) < 1.15 * least_squares_rmse(X, y, X_new, y_new)


@pytest.mark.parametrize("name_of_fit", ["mm_lasso", "mm_regression"])
@pytest.mark.parametrize("x64", [False, True], ids=["float32", "float64"])
def test_a_few_samples_among_exact_zeros_are_fitted(name_of_fit, x64):
    X, y, real = mostly_blanks(0, TALL, every=12)
    y[~real] = 0
    with jax.enable_x64(x64):
        fit = quietly(estimator(name_of_fit), X, y)
    assert fit.status == Status.SUCCESS and rmse(fit, X[real], y[real]) < 0.5


@pytest.mark.parametrize("name_of_fit", ["mm_lasso", "mm_regression"])
def test_the_papers_procedure_answers_to_the_pile(name_of_fit):
    X, y, _ = linear()
    fit = quietly(estimator(name_of_fit), X, np.maximum(y, 3), options=Options.paper())
    assert fit.status == Status.EXACT_FIT and not fit.coef.any()


@pytest.mark.parametrize("name_of_fit", ["mm_lasso", "adaptive_mm_lasso"])
def test_the_bent_end_of_a_calibration_is_kept(name_of_fit):
    ratios = []
    for seed in range(8):
        case = hard.bent_high_end(np.random.default_rng(seed))
        fit, majority = (
            quietly(estimator(name_of_fit), case.X, case.y, options=Options(prefer=prefer))
            for prefer in ("auto", "majority")
        )
        ratios.append(
            rmse(fit, case.X_test, case.y_test) / rmse(majority, case.X_test, case.y_test)
        )
    assert np.median(ratios) < 0.7 and max(ratios) < 1.1


@pytest.mark.slow
@pytest.mark.parametrize("name_of_fit", ["mm_lasso", "adaptive_mm_lasso"])
def test_the_lead_in_glass(shared_table, name_of_fit):
    table, fit = shared_table("glass"), estimator(name_of_fit)
    X, y = np.column_stack([table[f"ch{j}"] for j in range(15, 501)]), table["PbO"]
    folds, predictions = np.arange(len(y)) % 5, np.zeros(len(y))
    for fold in range(5):
        predictions[folds == fold] = quietly(fit, X, y, mask=folds != fold).predict(
            X[folds == fold]
        )
    assert np.sqrt(np.mean((predictions - y) ** 2)) < 0.17
    assert quietly(fit, X, y, options=Options.paper()).outliers[y > 1].all()


def one_cluster(X, y, beta, rng):
    X[:12, :3] += 5 * np.sign(beta[:3])
    y[:12] = 90 + 8 * rng.normal(size=12)


def two_clusters(X, y, beta, rng):
    X[:6, 4] += 6
    X[6:12, 0] += 6
    y[:12] = np.repeat([30, 45], 6) + rng.normal(size=12)


def a_far_batch(X, y, beta, rng):
    shift = 3 * rng.normal(size=X.shape[1])
    X[:12] += shift
    y[:12] += shift @ beta + 40


def a_steeper_slope(X, y, beta, rng):
    X[:12] = 5 * np.r_[X[:6], -X[:6]] + X[6:18]
    y[:12] = 3 * X[:12] @ beta


def a_slipped_decimal_point(X, y, beta, rng):
    X[:, 0] += 4
    y += 4 * beta[0]
    y[:12] *= 10


@pytest.mark.parametrize(
    "spoil", [one_cluster, two_clusters, a_far_batch, a_steeper_slope, a_slipped_decimal_point]
)
def test_extreme_bad_rows_that_a_rival_could_fit_stay_out(spoil):
    for seed in range(6):
        X, y, beta = linear(seed=seed)
        spoil(X, y, beta, np.random.default_rng(seed + 100))
        fit = quietly(mm_lasso, X, y)
        far = np.abs(y - INTERCEPT - X @ beta) > 6 * NOISE
        assert far.sum() >= 8 and fit.outliers[far].all() and np.linalg.norm(fit.coef - beta) < 0.5


@pytest.mark.parametrize("name_of_fit", ["mm_lasso", "mm_regression"])
@pytest.mark.parametrize("spoil", [one_cluster, a_far_batch])
def test_they_stay_out_of_an_exact_fit_too(name_of_fit, spoil):
    X, y, beta = linear(noise=0)
    spoil(X, y, beta, np.random.default_rng(1))
    fit = quietly(estimator(name_of_fit), X, y)
    assert fit.status == Status.EXACT_FIT and fit.outliers[:12].all()
    np.testing.assert_allclose(fit.coef, beta, atol=1e-3)


def test_a_high_end_that_is_all_too_high_stays_out_among_near_misses():
    for seed in range(100, 115):
        case = hard.offset_high_end(np.random.default_rng(seed))
        assert quietly(mm_lasso, case.X, case.y).outliers[case.samples < 0].all()


def test_one_offset_is_no_reason_for_doubt_but_can_be_fitted():
    X, y, beta = linear()
    a_far_batch(X, y, beta, np.random.default_rng(1))
    assert not mm_lasso(X, y).doubts
    assert not quietly(mm_lasso, X, y, options=Options(prefer="most_rows")).outliers[:12].any()
