"""The figures and the table of samples of `jaxmm.report`."""

import json
import pickle
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from sklearn.decomposition import PCA
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

import jaxmm
from jaxmm.sklearn._cleaner import CellCleaner
from jaxmm.sklearn._regressors import Calibrator, MMLasso
from tests import DATA
from tests.samples import linear, quietly, scans

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

FIGURES = ["n", "rmse", "bias", "slope", "r2", "rpd"]
UNFLAGGED = [f"{name}_unflagged" for name in FIGURES]


def named(X, y, prefix):
    index = pd.Index([f"{prefix}{i}" for i in range(len(y))], name="sample")
    return pd.DataFrame(X, index, 1000 + 2 * np.arange(X.shape[1])), pd.Series(y, index, name="fat")


X, y = named(*linear(outliers=3)[:2], "S")
X_test, y_test = named(*linear((20, 8), seed=1, outliers=1)[:2], "T")


@pytest.fixture(scope="module")
def fit():
    return jaxmm.mm_lasso(X, y)


def by_hand(y, predicted):
    errors = np.asarray(y - predicted, float)
    return [
        len(y),
        np.sqrt(np.mean(errors**2)),
        errors.mean(),
        np.polyfit(y, predicted, 1)[0],
        1 - errors @ errors / np.sum((y - y.mean()) ** 2),
        np.std(y, ddof=1) / errors.std(),
    ]


def test_the_figures_are_those_of_pls_and_mdatools():
    """A fit is made to return its first column, which holds the predictions of R's model."""
    reference = json.loads((DATA / "figures.json").read_text())
    own, held_out, test = (
        {key: np.array(reference[row][key]) for key in ("y", "predicted")}
        for row in ("calibration", "cross-validation", "test")
    )
    cells, test_cells = (np.outer(x["predicted"], np.eye(8)[0]) for x in (own, test))
    fit = jax.device_get(jaxmm.mm_lasso(*linear((60, 8))[:2]))
    fit = replace(
        fit,
        coef=np.eye(8)[0],
        anchor=jax.tree.map(np.zeros_like, fit.anchor),
        residuals=own["y"] - own["predicted"],
        held_out_residuals=held_out["y"] - held_out["predicted"],
    )
    figures = jaxmm.report(fit, cells, own["y"], test_cells, test["y"]).figures
    assert list(figures.index) == ["calibration", "cross-validation", "test"]
    assert list(figures) == FIGURES + UNFLAGGED and list(figures["n"]) == [60, 60, 12]
    for row in figures.index:
        for package in ("pls", "mdatools"):
            for name, value in reference[row][package].items():
                assert figures.loc[row, name] == pytest.approx(value, abs=1e-9), (row, name)


def test_the_figures_with_and_without_the_flagged_samples(fit):
    figures = jaxmm.report(fit, X, y, X_test, y_test).figures
    good, test_good = ~np.asarray(fit.outliers), np.arange(20) > 0
    for row, truth, predicted, kept in [
        ("calibration", y, fit.predict(X), good),
        ("cross-validation", y, y - np.asarray(fit.held_out_residuals), good),
        ("test", y_test, fit.predict(X_test), test_good),
    ]:
        np.testing.assert_allclose(figures.loc[row, FIGURES], by_hand(truth, predicted), 1e-6)
        expected = by_hand(truth[kept], predicted[kept])
        np.testing.assert_allclose(figures.loc[row, UNFLAGGED], expected, 1e-6)
    everything, unflagged = figures.loc["cross-validation", ["rmse", "rmse_unflagged"]]
    assert everything > 5 * unflagged
    assert f"RMSECV = {everything:.4g} over all rows, {unflagged:.4g} over the" in fit.summary()


def test_the_samples_stand_under_the_users_index(fit):
    samples = jaxmm.report(fit, X, y, X_test, y_test).samples
    assert samples.index.equals(X.index.append(X_test.index)) and samples.index.name == "sample"
    own, test = samples[:80], samples[80:]
    assert set(own["set"]) == {"calibration"} and set(test["set"]) == {"test"}
    np.testing.assert_array_equal(samples["reference"], np.r_[y, y_test])
    np.testing.assert_allclose(samples["prediction"], fit.predict(pd.concat([X, X_test])))
    np.testing.assert_array_equal(own["held_out_residual"], fit.held_out_residuals)
    np.testing.assert_allclose(test["held_out_residual"], y_test - fit.predict(X_test))
    np.testing.assert_array_equal(own["weight"], fit.weights)
    assert list(samples.index[samples["outlier"]]) == ["S0", "S1", "S2", "T0"]
    assert test["weight"].isna().all() and not samples["outside"].any()


def test_leverage_is_the_hat_value_among_the_unflagged_samples(fit):
    far = X_test.copy()
    far.iloc[5] *= 30
    samples = jaxmm.report(fit, X, y, far, y_test).samples
    design = np.c_[np.ones(100), pd.concat([X, far]).to_numpy()[:, np.asarray(fit.coef) != 0]]
    good = design[3:80]
    expected = np.einsum("ij,jk,ik->i", design, np.linalg.inv(good.T @ good), design)
    np.testing.assert_allclose(samples["leverage"], expected, 1e-9)
    assert list(samples.index[samples["outside"]]) == ["T5"]


def test_a_calibration_agrees_with_its_summary_and_names_a_dead_scan():
    spectra, amounts = named(*scans(), "S")
    amounts["S7"] += 9
    spectra.loc["S9"] = 0.0
    model = jaxmm.calibrate(spectra, amounts)
    report = jaxmm.report(model, spectra, amounts)
    figures, samples = report.figures.loc["cross-validation"], report.samples
    assert figures["rmse_unflagged"] == pytest.approx(float(model.scale), rel=1e-5)
    assert f"RMSECV = {figures['rmse']:.4g} over all rows" in model.summary()
    assert samples.loc[["S7", "S9"], "outlier"].all()
    assert list(samples.index[samples["outside"]]) == ["S9"]
    good = samples.loc[~samples["outlier"], "leverage"]
    assert good.between(1 / len(good), 1).all() and 2 < good.sum() <= 1 + len(good) // 4 + 1e-9
    assert report.figures.loc["test", "n"] == 0 and np.isnan(report.figures.loc["test", "rmse"])
    assert "Flagged samples: S7, S9" in repr(report) and "test" not in repr(report)


@pytest.mark.parametrize(
    ("convert", "expected"),
    [
        (lambda X, y: (X.to_numpy(), y.to_numpy()), range(80)),
        (lambda X, y: (X.to_numpy().tolist(), y), X.index),
        (lambda X, y: (X, y.to_frame()), X.index),
        (lambda X, y: (pl.DataFrame(X.to_numpy(), list(map(str, X))), pl.Series(y)), range(80)),
        (lambda X, y: (xr.DataArray(X), xr.DataArray(y)), X.index),
        (lambda X, y: [x.set_axis(["a", "b"] * 40) for x in (X, y)], ["a", "b"] * 40),
        (lambda X, y: [x.set_axis(range(80, 0, -1)) for x in (X, y)], range(80, 0, -1)),
        (
            lambda X, y: [
                x.set_axis(pd.MultiIndex.from_product([["a", "b"], range(40)])) for x in (X, y)
            ],
            [(name, i) for name in "ab" for i in range(40)],
        ),
    ],
    ids=["numpy", "series", "column", "polars", "xarray", "repeated", "numbers", "levels"],
)
def test_every_container_gives_its_own_labels(fit, convert, expected):
    report = jaxmm.report(fit, *convert(X, y))
    assert list(report.samples.index) == list(expected)
    pd.testing.assert_frame_equal(report.figures, jaxmm.report(fit, X, y).figures)


@pytest.mark.parametrize(
    "make",
    [
        MMLasso,
        lambda: make_pipeline(CellCleaner(), StandardScaler(), MMLasso()),
        lambda: Pipeline([("a", "passthrough"), ("b", make_pipeline(PCA(8), MMLasso()))]),
        lambda: GridSearchCV(make_pipeline(MMLasso()), {"mmlasso__rule": ["min"]}, cv=2),
        lambda: Calibrator(pretreatments=None),
    ],
    ids=["regressor", "pipeline", "nested", "search", "calibrator"],
)
def test_scikit_learns_models(make):
    with pytest.raises(ValueError, match="not been fitted"):
        jaxmm.report(make(), X, y)
    model = make().fit(X, y)
    samples = jaxmm.report(model, X, y, X_test, y_test).samples
    np.testing.assert_allclose(samples["prediction"], model.predict(pd.concat([X, X_test])))
    assert samples.loc[["S0", "S1", "S2", "T0"], "outlier"].all()


def test_masked_samples_count_for_nothing_and_weights_as_repeats():
    weights = np.arange(80) % 3
    dirty = X.mask(pd.Series(weights == 0, X.index), axis=0)
    fit = jaxmm.mm_lasso(dirty, y, sample_weight=weights)
    report = jaxmm.report(fit, dirty, y)
    masked = report.samples[weights == 0]
    assert set(masked["set"]) == {"masked"} and not masked["outlier"].any()
    assert masked[["prediction", "held_out_residual", "leverage"]].isna().all(axis=None)
    rows = np.repeat(np.arange(80), weights)
    expected = by_hand(y.iloc[rows], fit.predict(X.iloc[rows]))
    np.testing.assert_allclose(report.figures.loc["calibration", FIGURES[1:5]], expected[1:5])
    assert report.figures.loc["calibration", "n"] == 53
    assert f"RMSECV = {report.figures.loc['cross-validation', 'rmse']:.4g} " in fit.summary()


def test_a_shorter_data_set_of_a_batch():
    fits = jaxmm.fit_many(jaxmm.mm_lasso, [X, X[:70]], [y, y[:70]])
    report = jaxmm.report(fits[1], X[:70], y[:70])
    assert (
        report.samples.index.equals(X.index[:70]) and report.figures.loc["calibration", "n"] == 70
    )
    with pytest.raises(ValueError, match="70 rows, but the model was fitted to 80"):
        jaxmm.report(fits[0], X[:70], y[:70])
    with pytest.raises(ValueError, match=r"batch of shape \(2,\).*fits\[0\]"):
        jaxmm.report(fits, X, y)


def test_a_fit_without_cross_validation_shows_no_such_figure(fit):
    bare = replace(fit, held_out_residuals=None)
    report = jaxmm.report(bare, X, y, X_test, y_test)
    assert list(report.figures["n"]) == [80, 0, 20]
    assert report.samples["held_out_residual"][:80].isna().all()
    assert "no RMSECV" in bare.summary() and "no RMSECV" in report.to_html()


def test_a_fit_of_the_first_release_cannot_tell_what_is_outside(fit):
    report = jaxmm.report(replace(fit, domain=None, provenance=None), X, y)
    assert report.samples["outside"].isna().all() and report.samples["outlier"].sum() == 3
    assert "no record of its keywords" in report.to_html()


@pytest.mark.parametrize(
    "spoil",
    [
        lambda X, y: (X, np.r_[1e30, -9999, y[2:]]),
        lambda X, y: (np.where(np.arange(80)[:, None] == 4, 1e30, X), y),
        lambda X, y: (X + 1e7, y + 1e9),
        lambda X, y: (X * 1e-12, y * 1e12),
        lambda X, y: (X, np.full(80, 2.5)),
        lambda X, y: (X, np.r_[9, X[1:, 0]]),
        lambda X, y: (X, np.random.default_rng(0).normal(size=80)),
    ],
    ids=["absurd y", "absurd X", "offsets", "units", "constant", "exact", "noise"],
)
def test_awkward_data_gets_a_report(spoil):
    cells, responses = spoil(X.to_numpy(), y.to_numpy())
    fit = quietly(jaxmm.mm_lasso, cells, responses)
    report = jaxmm.report(fit, cells, responses, cells[10:11], responses[10:11])
    assert np.isfinite(report.figures["rmse"]).all() and not report.samples["outlier"].iloc[-1]
    assert report.to_html().count("<img") == 3


def test_other_data_than_was_fitted_is_refused(fit):
    corrected = y.where(y.index != "S1", y["S1"] - 20)
    for given, message in [
        ((X[::-1], y[::-1]), "not the data that was fitted.*row 0 .'S79'"),
        ((X, corrected), "not the data that was fitted.*'S1'"),
        ((2 * X, y), "not the data that was fitted"),
        ((X_test, y_test), "20 rows, but the model was fitted to 80"),
        ((X, y[::-1]), "indexes of X and y disagree"),
        ((X.iloc[:, ::-1], y), "Column 0 of X"),
        ((X.iloc[:, :5], y), "the 8 columns"),
        ((X, y.to_numpy()[:9]), "each of the 80 rows"),
        ((X * np.nan, y), "X holds NaN at row 0"),
        ((X, y, X_test), "both X_test and y_test"),
        ((X, y, X_test, y_test * np.nan), "y_test holds NaN at row 0"),
        ((X, y, X_test.iloc[:, ::-1], y_test), "Column 0 of X_test"),
        ((X, y, X_test, y_test[::-1]), "X_test and y_test disagree"),
        ((X, y, X_test[:0], y_test[:0]), "X_test has shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            jaxmm.report(fit, *given)
    with pytest.raises(TypeError, match="not Ridge"):
        jaxmm.report(make_pipeline(StandardScaler(), Ridge()).fit(X, y), X, y)


def test_a_value_that_was_corrected_after_the_fit_is_noticed_in_a_wild_row():
    wild, wrong = X.copy(), y.copy()
    wild.iloc[9, 0], wrong.iloc[9] = 50, 1000
    with pytest.raises(ValueError, match=r"not the data that was fitted.*'S9'"):
        jaxmm.report(jaxmm.mm_lasso(wild, wrong), wild, y)


@pytest.mark.parametrize(
    "scan",
    [0.0, 3.7, -1e4, 1e-7 * np.arange(120) % 3e-7, np.where(np.arange(120) == 9, 1e30, 1)],
    ids=["zero", "flat", "far", "faint", "absurd"],
)
def test_a_scan_that_no_member_saw_has_one_residual(scan):
    spectra, amounts = scans(seed=1)
    spectra[4] = scan
    model = quietly(jaxmm.calibrate, spectra, amounts)
    row = jaxmm.report(model, spectra, amounts).samples.loc[4]
    assert row["outlier"] and row["outside"]
    assert row["held_out_residual"] == pytest.approx(row["reference"] - row["prediction"], 1e-3)
    if np.ndim(scan) == 0:
        assert float(model.residuals[4]) == pytest.approx(row["held_out_residual"], 1e-3)


def test_a_report_keeps_its_own_copy_and_pickles(fit):
    cells = X.to_numpy(copy=True)
    report = jaxmm.report(fit, cells, y)
    page = report.to_html()
    cells[:] = 0
    assert pickle.loads(pickle.dumps(report)).to_html() == page


def test_the_opening_gives_the_verdict_of_the_test_set(fit):
    rng = np.random.default_rng(0)
    for new, references, verdict in (
        (X_test, y_test, "The test set agrees with the RMSECV. It has 20 samples, with 1 flagged"),
        (X_test + 30, y_test, "does not confirm the model. Of its 20 samples, 20 lie outside"),
        (X_test, y_test + 4 * (np.arange(20) < 14), "Of its 20 samples, 14 are flagged"),
        (X_test, fit.predict(X_test) + rng.choice([-1.2, 1.2], 20), "times the RMSECV"),
    ):
        report = jaxmm.report(fit, X, y, new, references)
        assert verdict in " ".join(repr(report).partition("All samples")[0].split())
        assert ("Doubts: none" in repr(report)) == ("agrees" in verdict)
    opening, _, rest = report.to_html().partition("<h2>")
    assert verdict in opening and "raised no doubt" not in rest


def test_a_test_set_of_another_analyte_is_refused(fit):
    with pytest.raises(ValueError, match="y is named 'fat', but y_test is named 'protein'"):
        jaxmm.report(fit, X, y, X_test, y_test.rename("protein").to_frame())
    for name in ("Fat_test", None):
        assert jaxmm.report(fit, X, y, X_test, y_test.rename(name)).figures["n"]["test"] == 20


@pytest.mark.parametrize("function", [jaxmm.mm_lasso, jaxmm.calibrate])
def test_the_na_of_r_in_a_masked_row_raises_no_warning(function):
    cells, references = X.to_numpy().copy(), y.to_numpy().copy()
    references.view(np.uint64)[9] = cells.view(np.uint64)[9, 2] = 0x7FF00000000007A2
    model = function(cells, references, mask=np.arange(80) != 9)
    assert "Another 1 had been left out" in jaxmm.report(model, cells, references).to_html()


def test_floats_of_type_object_and_rounded_wavelengths_are_taken():
    frame = X.set_axis(1100.1 + 0.7 * np.arange(8), axis=1)
    fit = jaxmm.mm_lasso(frame, y)
    expected, row = fit.predict(frame), frame.assign(name="text").iloc[0].iloc[:8]
    assert row.dtype == object and fit.predict(row) == pytest.approx(expected[0])
    np.testing.assert_array_equal(fit.predict(frame.astype(object)), expected)
    for axis in (frame.columns + 3e-13, frame.columns.astype("float32").astype(float)):
        np.testing.assert_array_equal(fit.predict(frame.set_axis(axis, axis=1)), expected)
    with pytest.raises(ValueError, match=r"but '1100\.1' was fitted"):
        fit.predict(frame.set_axis(frame.columns + 0.01, axis=1))
