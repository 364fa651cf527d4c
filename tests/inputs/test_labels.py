"""Wherever two arguments carry labels, position never wins in silence."""

import dataclasses
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure

import jaxmm
from jaxmm.sklearn._regressors import MMLasso
from jaxmm.sklearn._scorer import tau_scorer
from tests.samples import FAMILY, PENALISED, estimator, linear
from tests.support import record_chunks, screen

pytestmark = pytest.mark.filterwarnings("error:The labels of", "ignore::jaxmm.FitWarning")

X, y, _ = linear(outliers=8)
WAVELENGTHS = list(range(1100, 1116, 2))
LABELS = {"text": list("abcdefgh"), "integers": WAVELENGTHS, "floats": np.linspace(1, 2.75, 8)}
IDS = [f"sample {i}" for i in range(80)]
FRAME, SERIES = pd.DataFrame(X, IDS, WAVELENGTHS), pd.Series(y, IDS)
ONES = pd.Series(1.0, WAVELENGTHS)
RESPONSES = pd.DataFrame({"fat": y, "water": -y, "salt": 2 * y}, IDS)

mm_lasso = estimator("mm_lasso")


class Spectra(pd.DataFrame):
    @property
    def _constructor(self):
        return Spectra


class PolarSpectra(pl.DataFrame):
    pass


class Measured(pd.Series):
    pass


def polars(frame, cls=pl.DataFrame):
    return cls({str(name): frame[name].to_numpy() for name in frame})


@pytest.fixture(scope="module")
def model():
    return MMLasso().fit(FRAME, SERIES)


@pytest.mark.parametrize("labels", LABELS)
@pytest.mark.parametrize("form", [pd.DataFrame, Spectra, polars, lambda x: polars(x, PolarSpectra)])
def test_reordered_columns_are_refused_by_all_that_predicts(labels, form, tmp_path):
    frame = pd.DataFrame(X, columns=LABELS[labels])
    right, wrong = form(frame), form(frame.iloc[:, ::-1])
    fit, model = mm_lasso(right, y), MMLasso().fit(right, y)
    jaxmm.save(tmp_path / "fit.npz", fit)
    for fitted in (fit, model, model.fit_, jaxmm.load(tmp_path / "fit.npz")):
        np.testing.assert_allclose(fitted.predict(right), fit.predict(X), atol=1e-3)
        with pytest.raises(ValueError, match=r"Column 0 of X is|feature names"):
            fitted.predict(wrong)


def test_a_row_as_a_series_is_held_to_its_labels(model):
    fit, row = model.fit_, FRAME.iloc[9]
    assert fit.predict(row) == fit.predict(X[9])
    np.testing.assert_array_equal(model.predict([row, row]), fit.predict(X[[9, 9]]))
    with pytest.raises(ValueError, match="Column 0 of X is '1114', but '1100' was fitted"):
        fit.predict(row[::-1])
    for fitted in (fit, model):
        with pytest.raises(ValueError, match=r"Column 0 of X\[1\] is '1114'"):
            fitted.predict([row, row[::-1]])
    with pytest.raises(ValueError, match=r"Column 0 of X\[1\] is '1114'"):
        fit.predict([FRAME, FRAME.iloc[:, ::-1]])


def test_rows_given_as_series_name_the_columns():
    rows = [row for _, row in FRAME.iterrows()]
    assert mm_lasso(rows, y).feature_names == tuple(map(str, WAVELENGTHS))
    with pytest.raises(ValueError, match=r"Column 0 is '1114' in X\[79\] but '1100' in X\[0\]"):
        mm_lasso([*rows[:79], rows[79][::-1]], y)


@pytest.mark.parametrize("spelling", [float, str, "{:.2f}".format])
def test_a_number_is_one_label_however_it_is_spelt(model, spelling):
    respelt = FRAME.rename(columns=spelling)
    np.testing.assert_allclose(model.fit_.predict(respelt), model.fit_.predict(X))


def test_labels_that_only_their_spelling_tells_apart_stay_apart(model):
    names = ["1.1", "1.10", *"cdefgh"]
    fit = dataclasses.replace(model.fit_, feature_names=tuple(names))
    with pytest.raises(ValueError, match=r"is '1.10', but '1.1' was fitted"):
        fit.predict(pd.DataFrame(X, columns=["1.10", "1.1", *names[2:]]))


def test_a_label_may_be_the_name_of_an_attribute():
    frame = pd.DataFrame(X, columns=["columns", "dtype", "collect", *"defgh"])
    fit = mm_lasso(frame, y)
    assert fit.predict(frame.iloc[0]) == fit.predict(X[0])


@pytest.mark.parametrize("frame", [FRAME, polars(FRAME)], ids=["pandas", "polars"])
def test_keywords_along_the_columns(frame):
    for name in FAMILY:
        with pytest.raises(ValueError, match="Column 0 is '1114' in init but '1100' in X"):
            estimator(name)(frame, y, init=(0, ONES[::-1]))
    for name in PENALISED:
        with pytest.raises(ValueError, match="'1114' in penalty_weights but '1100' in X"):
            estimator(name)(frame, y, penalty_weights=ONES[::-1])
    with pytest.raises(ValueError, match="'1114' in penalty_weights but '1100' in X"):
        MMLasso(penalty_weights=ONES[::-1]).fit(frame, y)


def test_two_keywords_are_compared_although_x_has_no_labels():
    with pytest.raises(ValueError, match="'1114' in init but '1100' in penalty_weights"):
        mm_lasso(X, y, penalty_weights=ONES, init=(0, ONES[::-1]))


def test_matching_weights_reach_their_columns():
    weights = ONES.mask(ONES.index == 1102, np.inf)
    assert (mm_lasso(FRAME, y, penalty_weights=weights).coef[:3] != 0).tolist() == [1, 0, 1]


def test_default_numbering_goes_by_position_with_a_warning(model):
    with pytest.warns(UserWarning, match="labels of X only count from 0") as caught:
        assert model.fit_.predict(pd.Series(X[9])) == model.fit_.predict(X[9])
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="labels of X only count from 0"):
        np.testing.assert_allclose(model.predict(pd.DataFrame(X)), model.predict(X))
    with pytest.warns(UserWarning, match="labels of X only count from 0, unlike those of y"):
        again = MMLasso().fit(FRAME.reset_index(drop=True), SERIES)
    np.testing.assert_array_equal(again.coef_, model.coef_)


def test_default_numbering_in_another_order_is_refused():
    model = MMLasso().fit(pd.DataFrame(X), y)
    with pytest.raises(ValueError, match="Column 0 of X is '7', but '0' was fitted"):
        model.predict(pd.DataFrame(X).iloc[:, ::-1])
    with pytest.raises(ValueError, match=r"indexes of y and X disagree"):
        MMLasso().fit(pd.DataFrame(X), pd.Series(y)[::-1])


def test_subclasses_keep_their_index():
    for call in (mm_lasso, MMLasso().fit):
        with pytest.raises(ValueError, match=r"X and y disagree, first at row 0 \(sample 0 and"):
            call(Spectra(FRAME), Measured(SERIES[::-1]))


def test_an_index_with_a_missing_label_is_named():
    index = pd.array([None, *IDS[1:]], "string")
    with pytest.raises(ValueError, match="first at row 0"):
        mm_lasso(FRAME.set_axis(index), SERIES)


GROUPS = pd.Series(np.arange(80) // 8, IDS)
REVERSED = {
    "mask": lambda _: mm_lasso(X, SERIES, mask=(SERIES > -99)[::-1]),
    "folds": lambda _: mm_lasso(FRAME, y, folds=GROUPS[::-1]),
    "repeats": lambda _: mm_lasso(FRAME, y, folds=[GROUPS, GROUPS[::-1]], repeats=2),
    "groups": lambda _: MMLasso().fit(FRAME, y, GROUPS[::-1]),
    "score": lambda model: model.score(FRAME, SERIES[::-1]),
    "score's weights": lambda model: model.score(X, SERIES, GROUPS[::-1]),
    "scorer": lambda model: tau_scorer(model, FRAME, SERIES[::-1]),
    "scorer's weights": lambda model: tau_scorer(model, X, SERIES, sample_weight=GROUPS[::-1]),
    "stability": lambda _: jaxmm.stability_selection(screen, X, SERIES, folds=GROUPS[::-1]),
    "many": lambda _: jaxmm.fit_many(screen, Spectra(FRAME), RESPONSES[::-1]),
}


@pytest.mark.parametrize("case", REVERSED)
def test_rows_in_another_order_are_refused(model, case):
    with pytest.raises(ValueError, match=r"pandas indexes .* disagree, first at row 0"):
        REVERSED[case](model)


WEIGHTS = pd.DataFrame(1.0, RESPONSES.columns, WAVELENGTHS)
LAMS = pd.Series([1.0, 2.0, 3.0], RESPONSES.columns)
KNOWN = RESPONSES.notna()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"penalty_weights": ONES[::-1]}, "Column 0 is '1114' in penalty_weights"),
        ({"init": (0, ONES[::-1])}, "Column 0 is '1114' in init"),
        ({"X": [FRAME] * 3, "penalty_weights": ONES[::-1]}, "but '1100' in data set 0"),
        ({"each": {"penalty_weights": WEIGHTS.iloc[:, ::-1]}}, "Column 0 is '1114'"),
        ({"each": {"penalty_weights": polars(WEIGHTS.iloc[:, ::-1])}}, "Column 0 is '1114'"),
        ({"each": {"penalty_weights": [ONES, ONES, ONES[::-1]]}}, r"in penalty_weights\[2\]"),
        ({"each": {"init": (LAMS, WEIGHTS.iloc[:, ::-1])}}, "Column 0 is '1114' in init"),
        ({"each": {"init": (LAMS[::-1], WEIGHTS)}}, "Data set 0 is 'salt' in each"),
        ({"each": {"penalty_weights": WEIGHTS[::-1]}}, "Data set 0 is 'salt' in each"),
        ({"each": {"lam": LAMS[::-1]}}, r"'salt' in each\['lam'\] but 'fat' in y"),
        ({"y": [y] * 3, "each": {"lam": LAMS, "c1": LAMS[::-1]}}, r"'salt' in each\['c1'\]"),
        ({"mask": KNOWN.iloc[:, ::-1]}, "Data set 0 is 'salt' in mask but 'fat' in y"),
        ({"mask": [KNOWN[name] for name in KNOWN.columns[::-1]]}, "'salt' in mask"),
        ({"y": polars(RESPONSES), "mask": polars(KNOWN.iloc[:, ::-1])}, "'salt' in mask"),
        ({"folds": KNOWN.iloc[:, ::-1]}, "'salt' in folds"),
    ],
)
def test_fit_many_compares_columns_and_data_sets(change, message):
    with pytest.raises(ValueError, match=message):
        jaxmm.fit_many(jaxmm.mm_lasso, **{"X": FRAME, "y": RESPONSES} | change)


def test_fit_many_takes_labels_that_agree():
    mask = [KNOWN[name].rename("known") for name in KNOWN]
    fits = jaxmm.fit_many(screen, Spectra(FRAME), Spectra(RESPONSES), mask=mask, each={"lam": LAMS})
    assert fits.lam.tolist() == [1, 2, 3] and fits.feature_names[0] == "1100"


def test_a_checkpoint_keeps_the_labels(tmp_path, monkeypatch):
    def run(frame):
        return jaxmm.fit_many(screen, frame, RESPONSES, mask=KNOWN, checkpoint=tmp_path)

    names, chunks = run(FRAME).feature_names, record_chunks(monkeypatch)
    assert {jaxmm.load(path).feature_names for path in tmp_path.iterdir()} == {names}
    with pytest.raises(ValueError, match="Column 0 of X is '1114'"):
        run(FRAME).predict(FRAME.iloc[:, ::-1])
    with pytest.raises(ValueError, match="another job: its column 0 is '1100', not '1114'"):
        run(FRAME.set_axis(WAVELENGTHS[::-1], axis=1))
    assert run(X).feature_names is None and chunks == []


def test_the_plots_compare_labels(model):
    ax, wavelengths = Figure().subplots(), pd.Series(WAVELENGTHS, WAVELENGTHS)
    for draw in (jaxmm.plot.spectra, jaxmm.plot.outlier_map):
        with pytest.raises(ValueError, match="Column 0 of X is '1114'"):
            draw(model.fit_, Spectra(FRAME).iloc[:, ::-1], ax=ax)
    with pytest.raises(ValueError, match="Column 0 of wavelengths is '1114'"):
        jaxmm.plot.spectra(model.fit_, X, wavelengths=wavelengths[::-1], ax=ax)
    with warnings.catch_warnings(action="error"):
        assert jaxmm.plot.spectra(model.fit_, FRAME, wavelengths=wavelengths, ax=ax).has_data()


LAZY = polars(FRAME).lazy()
LAZY_CALLS = {
    "X": lambda _: mm_lasso(LAZY, y),
    "y": lambda _: mm_lasso(X, LAZY.select("1100")),
    "folds": lambda _: mm_lasso(X, y, folds=LAZY.select("1100")),
    "predict": lambda model: model.fit_.predict(LAZY),
    "regressor": lambda _: MMLasso().fit(LAZY, y),
    "regressor's predict": lambda model: model.predict(LAZY),
    "many": lambda _: jaxmm.fit_many(screen, LAZY, [y, y]),
    "list": lambda _: jaxmm.fit_many(screen, [LAZY, LAZY], y),
    "stability": lambda _: jaxmm.stability_selection(screen, LAZY, y),
    "plot": lambda model: jaxmm.plot.spectra(model.fit_, LAZY),
}


@pytest.mark.parametrize("case", LAZY_CALLS)
def test_a_lazy_frame_is_asked_to_collect(model, case):
    with pytest.raises(ValueError, match=r"LazyFrame.*\.collect\(\)"):
        LAZY_CALLS[case](model)
