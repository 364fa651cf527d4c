"""The scikit-learn regressors and the scorer.

Most data sets here have one of a few shapes, so that they share their compilations.
"""

import copy
import dataclasses
import inspect
import os
import pickle
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from chemotools.derivative import SavitzkyGolay
from chemotools.feature_selection import RangeCut
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    RepeatedKFold,
    ShuffleSplit,
    TimeSeriesSplit,
    cross_val_score,
    cross_validate,
)
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import jaxmm
import jaxmm.sklearn
from jaxmm._inputs.data import working_dtype
from jaxmm._results.domain import N_AXES, N_COLUMNS
from jaxmm._run.call import Call, Procedure
from jaxmm.sklearn._base import Regressor, _fold_keywords
from jaxmm.sklearn._regressors import AdaptiveMMLasso, Calibrator, MMLasso, MMRegression
from jaxmm.sklearn._scorer import tau_error, tau_scorer
from tests.support import screen

CLASSES = [getattr(jaxmm.sklearn, name) for name in jaxmm.sklearn.__all__ if name[0].isupper()]
REGRESSORS = [cls for cls in CLASSES if issubclass(cls, Regressor)]
# The other classes add only keywords, and checking them all takes some twenty compilations.
CHECKED = REGRESSORS if os.environ.get("JAXMM_CHECK_ALL") else [MMLasso, AdaptiveMMLasso]
N_OUTLIERS = 6
# test_weights.py has what does hold: equality at given penalties, and of the cross-validation loss.
CANNOT_HOLD = {"check_sample_weight_equivalence_on_dense_data": "more rows get another grid of λ"}


def sample(n=60, p=16, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    y = 1 + 3 * X[:, 0] - 2 * X[:, 3] + 0.3 * rng.normal(size=n)
    y[:N_OUTLIERS] += 30
    return X, y


@pytest.fixture(scope="module")
def model():
    X, y = sample(p=7)
    return AdaptiveMMLasso().fit(pd.DataFrame(X, columns=list("abcdefg")), y)


# Several of scikit-learn's data sets have a response of class labels, which a constant fits.
@pytest.mark.filterwarnings("ignore:.*lie exactly on the returned fit:jaxmm.FitWarning")
@parametrize_with_checks(
    [regressor() for regressor in CHECKED], expected_failed_checks=lambda _: CANNOT_HOLD
)
def test_check_estimator(estimator, check):
    check(estimator)


@pytest.mark.slow
@pytest.mark.way("never")
@pytest.mark.filterwarnings("ignore::jaxmm.FitWarning")
@parametrize_with_checks([jaxmm.sklearn.Calibrator()], expected_failed_checks=lambda _: CANNOT_HOLD)
def test_check_calibrator(estimator, check):
    check(estimator)


def test_every_estimator_has_one_regressor():
    functions = [getattr(jaxmm, name) for name in jaxmm.__all__]
    estimators = {
        f
        for f in functions
        if inspect.isfunction(f)
        and list(inspect.signature(f).parameters)[:2] == ["X", "y"]
        and "fit_intercept" in inspect.signature(f).parameters
    }
    assert {regressor._function for regressor in REGRESSORS} == estimators
    for regressor in REGRESSORS:
        assert regressor.__name__.lower() == regressor._function.__name__.replace("_", "")


@pytest.mark.parametrize("regressor", REGRESSORS)
def test_parameters_and_defaults_are_those_of_the_function(regressor):
    keywords = inspect.signature(regressor._function).parameters
    expected = {
        "cv" if name == "folds" else name: keyword.default
        for name, keyword in keywords.items()
        if name not in ("X", "y", "key", "init", "mask", "groups", "sample_weight", "noise")
    }
    expected |= {"column_groups": 1} if "column_groups" in keywords else {}
    assert clone(regressor()).get_params() == expected | {"random_state": 0}


def test_agrees_with_the_function():
    X, y = sample()
    model, fit = MMLasso().fit(X, y), jaxmm.mm_lasso(X, y)
    np.testing.assert_allclose(model.coef_, fit.coef, atol=1e-3)
    np.testing.assert_allclose(model.predict(X), fit.predict(X), atol=1e-2)
    np.testing.assert_allclose([model.lam_, model.scale_], [fit.lam, fit.scale], rtol=1e-2)
    np.testing.assert_array_equal(model.outliers_, fit.outliers)
    assert jax.tree.map(np.shape, jax.tree.leaves(model.fit_)) == jax.tree.map(
        np.shape, jax.tree.leaves(fit)
    )


def test_recovers_the_model_and_flags_the_outliers(model):
    np.testing.assert_allclose(model.coef_, [3, 0, 0, -2, 0, 0, 0], atol=0.2)
    assert model.intercept_ == pytest.approx(1, abs=0.2)
    assert model.outliers_[:N_OUTLIERS].all()


def test_no_padding_shows_in_the_fit(model):
    sizes = {size for leaf in jax.tree.leaves(model.fit_) for size in np.shape(leaf)}
    assert sizes == {60, 7, 3, 2, N_AXES, N_COLUMNS, 1 + N_COLUMNS, jaxmm.Options().n_lams}
    assert model.fit_.leverage.columns.max() < 7
    assert model.fit_.domain.axes.shape == (N_AXES, 7) and model.fit_.domain.low.shape == (7,)
    assert N_AXES not in {
        size for leaf in vars(model.fit_).values() for size in getattr(leaf, "shape", ())
    }
    assert model.fit_.path.coefs.shape[1] == model.fit_.pilot.path.coefs.shape[1] == 7


def test_unpenalised_regressor_fits_few_rows():
    X, y = sample(n=30, p=4)
    model = MMRegression().fit(X, y)
    np.testing.assert_allclose(model.coef_, [3, 0, 0, -2], atol=0.3)
    assert model.fit_.standard_errors.shape == (4,)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_column_names(frame):
    X, y = sample(p=4)
    columns = dict(zip(["iron", "b", "c", "zinc"], X.T, strict=True))
    model = MMLasso().fit(frame(columns), y)
    assert list(model.feature_names_in_) == list(model.fit_.feature_names) == list(columns)
    assert "zinc" in model.fit_.summary()
    with pytest.raises(ValueError, match="feature names"):
        model.predict(frame(dict(reversed(columns.items()))))
    assert model.fit(X, y).fit_.feature_names is None


def test_pickling_and_cloning(model):
    X = pd.DataFrame(sample(p=7, seed=1)[0], columns=model.feature_names_in_)
    restored = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(restored.predict(X), model.predict(X))
    assert restored.fit_.summary() == model.fit_.summary()
    with pytest.raises(NotFittedError):
        clone(model).predict(X)
    options = jaxmm.Options(n_lams=5)
    assert clone(MMLasso(options=options, lam=[1, 2])).get_params()["options"] == options


def test_its_fit_can_be_saved(model, tmp_path):
    jaxmm.save(tmp_path / "fit.npz", model.fit_)
    assert jaxmm.load(tmp_path / "fit.npz").summary() == model.fit_.summary()


def test_a_failed_fit_leaves_the_regressor_unfitted():
    X, y = sample()
    model = MMLasso(rule="best")
    with pytest.raises(ValueError, match="rule"):
        model.fit(X, y)
    with pytest.raises(NotFittedError):
        model.predict(X)


def test_random_state_draws_the_folds():
    def cv_loss(random_state):
        return MMLasso(random_state=random_state).fit(*sample()).fit_.path.cv_loss

    np.testing.assert_array_equal(cv_loss(2**32 - 1), cv_loss(2**32 - 1))
    np.testing.assert_array_equal(*(cv_loss(np.random.RandomState(3)) for _ in range(2)))
    assert not np.array_equal(cv_loss(1), cv_loss(2))


def test_penalty_weights_are_padded_with_their_columns():
    X, y = sample(p=5)
    model = MMLasso(penalty_weights=[1, 0, 2, np.inf, 1]).fit(X, y)
    assert model.coef_[1] != 0 and model.coef_[3] == 0
    with pytest.raises(ValueError, match=r"5 numbers.*\(4,\)"):
        MMLasso(penalty_weights=np.ones(4)).fit(X, y)


def test_pipeline_behind_chemotools():
    rng = np.random.default_rng(0)
    axis = np.arange(1000.0, 1030.0)
    bands = np.exp(-0.5 * ((axis - [[1010], [1016]]) / 2) ** 2)
    amounts = rng.uniform(size=(100, 2))
    spectra = amounts @ bands + rng.normal(size=(100, 1)) + 0.003 * rng.normal(size=(100, 30))
    y = amounts[:, 0] + 5 * (np.arange(100) < N_OUTLIERS)
    pipeline = make_pipeline(
        SavitzkyGolay(window_length=5, polyorder=2, deriv=1),
        RangeCut(start=1005, end=1020, x_axis=axis),
        MMLasso(),
    )
    pipeline.fit(spectra[:60], y[:60])
    assert pipeline.score(spectra[60:], y[60:]) > 0.99
    assert pipeline[-1].outliers_[:N_OUTLIERS].all()


def test_cross_val_score_sees_past_outliers():
    X, y = sample()
    cv = KFold(5, shuffle=True, random_state=0)
    robust, classical = (
        np.median(-cross_val_score(model, X, y, cv=cv, scoring=tau_scorer))
        for model in (MMLasso(), LinearRegression())
    )
    assert robust < 0.6 and classical > 3


def test_grid_search_over_lam():
    search = GridSearchCV(MMLasso(), {"lam": [1e4, 2.0]}, cv=5, scoring=tau_scorer).fit(*sample())
    assert search.best_params_ == {"lam": 2.0}
    assert search.best_estimator_.lam_ == 2.0


def test_select_from_model():
    X, y = sample()
    selector = SelectFromModel(AdaptiveMMLasso()).fit(X, y)
    np.testing.assert_array_equal(selector.get_support(), selector.estimator_.coef_ != 0)
    assert selector.get_support()[[0, 3]].all()
    # The threshold that the manual gives for columns in large units.
    selector = SelectFromModel(AdaptiveMMLasso(), threshold=1e-300).fit(1e9 * X, y)
    assert selector.get_support()[[0, 3]].all() and not selector.get_support().all()


@pytest.mark.parametrize("cv", [5, None, GroupKFold(5)])
def test_groups_stay_in_one_fold(cv):
    groups = np.repeat([f"vial {i}" for i in range(20)], 3)
    given = _fold_keywords(cv, *sample(), groups)
    labels = given.get("groups", given["folds"]).reshape(20, 3)
    assert (labels == labels[:, :1]).all() and len(np.unique(labels)) == (
        20 if cv in (5, None) else 5
    )


def test_repeats_and_random_state_act_on_groups():
    (X, y), groups = sample(), np.arange(60) // 3

    def cv_loss(**parameters):
        model = MMLasso(**parameters).fit(X, y, groups=groups)
        assert model.outliers_[:N_OUTLIERS].all()
        return model.fit_.path.cv_loss

    assert not np.allclose(cv_loss(random_state=1), cv_loss(random_state=2))
    both = jaxmm.mm_lasso(X, y, groups=groups, repeats=2, key=jax.random.key(1))
    np.testing.assert_array_equal(cv_loss(repeats=2, random_state=1), both.path.cv_loss)


def test_groups_reach_the_inner_folds_by_routing():
    X, y = sample()
    groups = np.arange(60) // 3
    with sklearn.config_context(enable_metadata_routing=True):
        model = MMLasso(cv=GroupKFold(5)).set_fit_request(groups=True)
        result = cross_validate(
            model, X, y, cv=GroupKFold(5), params={"groups": groups},
            return_estimator=True, return_indices=True,
        )  # fmt: skip
    train = result["indices"]["train"][0]
    splits = list(GroupKFold(5).split(train, groups=groups[train]))
    direct = MMLasso(cv=splits).fit(X[train], y[train])
    np.testing.assert_array_equal(
        result["estimator"][0].fit_.path.cv_loss, direct.fit_.path.cv_loss
    )
    other = MMLasso(cv=KFold(5)).fit(X[train], y[train])
    assert not np.array_equal(other.fit_.path.cv_loss, direct.fit_.path.cv_loss)


@pytest.mark.parametrize(
    ("cv", "message"),
    [
        (1, "cv must be at least 2"),
        (61, "60 usable rows, too few for cv=61"),
        ("five", "cv"),
        (GroupKFold(5), "groups"),
        (RepeatedKFold(), "exactly once"),
        (ShuffleSplit(random_state=0), "exactly once"),
        (TimeSeriesSplit(), "exactly once"),
        ([], "exactly once"),
    ],
)
def test_unusable_cv(cv, message):
    with pytest.raises(ValueError, match=message):
        MMLasso(cv=cv).fit(*sample())


def test_scorer_is_minus_the_tau_scale_and_counts_bias():
    X = np.zeros((12, 1))
    zero = LinearRegression().fit(X, np.zeros(12))
    errors = np.array([1, -1] * 5 + [1e9, 2.0])
    assert tau_scorer(zero, X, errors) == pytest.approx(-np.sqrt((10 + 9 + 4) / 12), rel=1e-6)
    assert tau_scorer(zero, X, pd.DataFrame(np.full(12, 5.0))) == pytest.approx(-5)
    assert pickle.loads(pickle.dumps(tau_scorer))(zero, X, np.ones(12)) == -1


def test_scorer_averages_over_responses():
    rng = np.random.default_rng(0)
    X, Y = rng.normal(size=(40, 2)), rng.standard_cauchy((40, 3)) * [1, 10, 100]
    model = LinearRegression().fit(X, Y)
    expected = jaxmm.tau_scale((Y - model.predict(X)).T, center=False).mean()
    assert tau_scorer(model, X, Y) == pytest.approx(-float(expected), rel=1e-5)
    assert (cross_val_score(model, X, pd.DataFrame(Y), scoring=tau_scorer) < 0).all()
    frame = pd.DataFrame(Y, columns=list("abc"))
    with pytest.raises(ValueError, match="Column 0 is 'c' in y_pred but 'a' in y_true"):
        tau_error(frame, frame[list("cba")])


@pytest.mark.parametrize("seed", range(6))
def test_scorer_takes_whole_weights_as_repeated_rows(seed):
    rng = np.random.default_rng(seed)
    errors, counts = rng.standard_cauchy(12), rng.integers(4, size=12)
    X = np.zeros((12, 1))
    zero, repeated = LinearRegression().fit(X, np.zeros(12)), np.repeat(errors, counts)
    errors[counts == 0] = np.nan
    median = np.median(np.abs(repeated))
    expected = np.sqrt(np.mean(np.minimum(np.abs(repeated), 3 * median) ** 2))
    for weights in (counts, 0.1 * counts):
        assert tau_scorer(zero, X, errors, sample_weight=weights) == pytest.approx(-expected)


@pytest.mark.parametrize("weights", [[1, -1, 1], [1, np.nan, 1], [0, 0, 0], [1, 1]])
def test_scorer_refuses_bad_weights(weights):
    with pytest.raises(ValueError, match="sample_weight"):
        tau_error([1, 2, 3], [1, 1, 1], sample_weight=weights)


def test_weights_reach_the_scorer_by_routing():
    (X, y), weights = sample(), np.arange(60) % 3
    with sklearn.config_context(enable_metadata_routing=True):
        scorer = copy.deepcopy(tau_scorer).set_score_request(sample_weight=True)
        model = LinearRegression().set_fit_request(sample_weight=False)
        scores = cross_val_score(model, X, y, scoring=scorer, params={"sample_weight": weights})
    predictions = LinearRegression().fit(X[12:], y[12:]).predict(X[:12])
    assert scores[0] == pytest.approx(-tau_error(y[:12], predictions, sample_weight=weights[:12]))


@pytest.mark.parametrize("kind", [MMLasso, Calibrator])
def test_the_third_argument_is_the_weights(kind):
    (X, y), weights = sample(), np.arange(60) % 7
    fit = kind().fit(X, y, weights).fit_
    np.testing.assert_array_equal(fit.sample_weight, weights)
    np.testing.assert_array_equal(fit.mask, weights > 0)


@pytest.mark.parametrize("kind", [MMLasso, Calibrator])
def test_routing_passes_the_groups_to_a_splitter_that_asks_for_them(kind):
    (X, y), groups, model = sample(), np.arange(60) // 3, kind(cv=GroupKFold(5))
    with sklearn.config_context(enable_metadata_routing=True):
        routed = make_pipeline(clone(model)).fit(X, y, groups=groups)[0]
        with pytest.raises(ValueError, match="not explicitly set as requested"):
            make_pipeline(clone(routed).set_params(cv=5)).fit(X, y, groups=groups)
    expected = model.fit(X, y, groups=groups).fit_.held_out_residuals
    np.testing.assert_array_equal(routed.fit_.held_out_residuals, expected)


def test_masked_cells_are_not_taken_for_data(model):
    X, y = sample(p=7)
    masked = np.ma.masked_equal(X, X[2, 3])
    for call in (lambda: MMLasso().fit(masked, y), lambda: model.predict(masked)):
        with pytest.raises(ValueError, match=r"masked cells, the first at row 2, column 3"):
            call()


def screening_regressor():
    """Its program is made at once. Its classes are local, so that they go to a worker by value."""

    class Screening(Procedure):
        stages, is_ours = (
            (lambda data: dataclasses.replace(screen(*data), doubts=0 * data[1].argmax()),),
            False,
        )

        def padded(self, arguments, shape):
            return arguments

    class Screen(Regressor):
        @staticmethod
        def _function(X, y, **keywords):
            return Call(Screening(), tuple(x.astype(working_dtype(x)) for x in (X, y)), X.shape)

    return Screen()


def test_workers_keep_float64():
    X, y = sample()
    search = GridSearchCV(
        make_pipeline(screening_regressor()), {"screen__fit_intercept": [True]}, cv=2
    )
    with jax.enable_x64():
        found = cross_validate(search, X, y, cv=6, n_jobs=2, return_estimator=True)["estimator"]
    assert {x.best_estimator_[0].fit_.coef.dtype.name for x in found} == {"float64"}


def test_float64_follows_a_regressor_to_other_threads_but_ends_where_it_was_disabled():
    def precision(model):
        return model.fit(*sample()).fit_.coef.dtype.name

    with ThreadPoolExecutor(1) as pool:
        with jax.enable_x64():
            model = screening_regressor()
            assert pool.submit(precision, model).result() == "float64"
        assert precision(model) == "float32"
        assert pool.submit(precision, clone(model)).result() == "float32"
