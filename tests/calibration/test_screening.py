"""The first step of `calibrate`: columns that are no channels, the axis, and spikes."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.signal import savgol_filter

import jaxmm
from jaxmm._assessment.figures import regression_vector
from jaxmm._spectra import pretreatment
from jaxmm._spectra.channels import Axis, read_axis
from jaxmm.sklearn._regressors import Calibrator
from tests.samples import quietly, scans
from tests.support import assert_identical
from tests.test_docs import ROOT, python_blocks

pytestmark = [pytest.mark.way("never"), pytest.mark.filterwarnings("error")]

N, P, NOISE = 64, 120, 0.1
ALL, TRUTH = scans(N + 300, seed=30)
COLUMNS, RNG = np.arange(P), np.random.default_rng(0)
TEMPERATURE = RNG.normal(25, 3, N + 300)


def fitted(X, y=TRUTH, **keywords):
    model = jax.device_get(jaxmm.calibrate(X[:N], y[:N], **keywords))
    return model, np.sqrt(np.mean((model.predict(X[N:]) - y[N:]) ** 2))


def with_columns(columns, values):
    X = ALL.copy()
    X[:, columns] = values
    return X


FAULTS = {
    "filled bands": (range(90, 98), -9999, "fill"),
    "a last point of 0": ([P - 1], 0, "fill"),
    "bands filled in some rows": (
        range(90, 98),
        ALL[:, 90:98] * (RNG.random((N + 300, 1)) < 0.6),
        "fill",
    ),
    "loud noise": (range(85, 105), ALL[:, 85:105] + 5 * RNG.normal(size=(N + 300, 20)), "noise"),
    "a hot pixel": ([100], ALL[:, [100]] + RNG.uniform(-30, 9, (N + 300, 1)).clip(0), "noise"),
    "an idle covariate": ([0], 1e4 * TEMPERATURE[:, None], "covariate"),
    "an ID": ([0], 1e6 + np.c_[: N + 300], "counter"),
    "a shuffled ID": ([P - 1], np.c_[np.r_[RNG.permutation(N), N : N + 300]] + 500, "counter"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_column_that_is_no_channel_is_named_and_costs_little(fault):
    columns, values, role = FAULTS[fault]
    model, error = fitted(X := with_columns(columns, values))
    assert model.roles.tolist() == np.where(np.isin(COLUMNS, columns), role, "channel").tolist()
    assert error < 1.35 * NOISE and model.outside(X[N:]).mean() < 0.05
    assert f": x{columns[0]}" in repr(model)


@pytest.mark.parametrize("share", [0.2, 0.5, 0.8])
def test_a_dummy_is_a_covariate_even_if_one_of_its_values_lies_on_the_curve(share):
    dummy = np.random.default_rng(2).random(N + 300) < share
    X = 1 + 0.02 * (ALL - ALL[:, -1].mean())
    model, error = fitted(np.c_[X, dummy], TRUTH + 2 * dummy)
    assert model.roles[-1] == "covariate" and error < 1.35 * NOISE


@pytest.fixture(scope="module")
def labelled():
    """Sorted as text, with a gap in the axis and a temperature that matters."""
    channels = np.r_[0:70, 79:128]
    X = scans(N + 300, seed=30, p=128)[0][:, channels]
    frame = pd.DataFrame(X, columns=[f"X{900 + 2 * j}" for j in channels]).assign(T=TEMPERATURE)
    frame, y = frame.sort_index(axis=1), TRUTH + 0.3 * TEMPERATURE
    return frame, y, *fitted(frame, y)


def test_labels_give_the_order_the_gaps_and_the_covariates(labelled):
    frame, y, model, error = labelled
    assert error < 1.35 * NOISE
    for said in ("as they are: T", "in the order of their labels", "the gap before X1058"):
        assert said in model.summary() and said in jaxmm.report(model, frame[:N], y[:N]).to_html()
    # A step at the gap, as between two detectors, is no slope.
    step = np.array([name != "T" and int(name[1:]) > 1050 for name in frame], float)
    derivative = next(m.pretreatment for m in model.members if m.pretreatment.derivative)
    np.testing.assert_allclose(
        derivative.apply(frame[:3] + step), derivative.apply(frame[:3]), atol=1e-9
    )


def test_every_way_to_use_a_screened_model_agrees(labelled, tmp_path):
    frame, y, model, _ = labelled
    rows = frame[N : N + 5].to_numpy()
    expected = model.predict(rows)
    parts = sum(m.share * m.fit.predict(m.pretreatment.apply(rows)) for m in model.members)
    np.testing.assert_allclose(parts, expected, atol=1e-4)
    for method in (model.predict, model.prediction_intervals, model.outside):
        np.testing.assert_allclose(method(jnp.asarray(rows)), method(rows), atol=5e-3)
    steps = 1e-5 * np.eye(P) + rows[0], rows[0] - 1e-5 * np.eye(P)
    slopes = (model.predict(steps[0]) - model.predict(steps[1])) / 2e-5
    np.testing.assert_allclose(regression_vector(model, rows[:1]), slopes, atol=1e-5)
    assert slopes[0] == pytest.approx(0.3, abs=0.02)  # of the temperature

    jaxmm.save(path := tmp_path / "model.npz", model)
    assert_identical(jaxmm.load(path), model)
    with np.load(path) as file:  # on which the predictor in the manual of 0.3 stops
        assert all(x["screened"] for x in json.loads(file["header"].item())["pretreatments"])
    assert_identical(Calibrator().fit(frame[:N], y[:N]).fit_, model)
    models = jaxmm.fit_many(jaxmm.calibrate, frame[:N], np.c_[y[:N]])
    np.testing.assert_allclose(models.predict(rows)[0], expected, atol=NOISE / 5)


def test_the_manuals_predictor_heeds_the_screening(labelled, tmp_path):
    exec(python_blocks(ROOT / "docs" / "saving.md")[1], manual := {})
    X = with_columns([*range(90, 98), *range(103, 106)], -9999)  # which leaves a short run
    X[:, :20] += 5 * np.random.default_rng(1).normal(size=(len(X), 20))
    piled = fitted(X, np.maximum(TRUTH, np.quantile(TRUTH, 0.3)))[0]
    assert piled.censored.any() and {*piled.roles} == {"channel", "noise", "fill"}
    for model, rows in ((labelled[2], labelled[0].to_numpy()[N:]), (piled, X[N:])):
        jaxmm.save(path := tmp_path / "model.npz", model)
        np.testing.assert_allclose(manual["predict"](path, rows), model.predict(rows), atol=1e-5)


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ([f"{850 + j}nm" for j in range(9)], None),
        ([f"{900 - j},5 cm-1" for j in range(9)], None),
        (list("abcdefghij"), None),
        (sorted(f"V{j}" for j in range(1, 12)), Axis((0, *range(3, 11), 1, 2), 11, ())),
        (["id", *map(str, range(-4, 5))], Axis((*range(1, 10), 0), 9, ())),
        ([*range(6), *range(20, 26)], Axis(tuple(range(12)), 12, (6,))),
        ([*range(0, 30, 3), *range(30, 40)], None),  # a change of step is no gap
        ([*range(10), *np.arange(5.5, 15)], Axis(tuple(range(20)), 20, (10,))),  # two detectors
        ([f"{x}{j}" for x in ("nir", "mir") for j in range(9)], Axis(tuple(range(18)), 18, (9,))),
    ],
)
def test_the_axis_is_read_from_the_labels(names, expected):
    assert read_axis(tuple(map(str, names))) == expected


@pytest.mark.parametrize(("degree", "derivative"), [(2, 0), (2, 1), (4, 2)])
def test_each_run_is_filtered_on_its_own(degree, derivative):
    X, runs = RNG.normal(size=(3, 40)), np.split(np.arange(40), [9, 25])
    first, last = (np.concatenate([0 * x + x[end] for x in runs]) for end in (0, -1))
    expected = np.hstack([savgol_filter(X[:, x], 9, degree, derivative) for x in runs])
    found = pretreatment.savitzky_golay_in_runs(np, X, first, last, 9, degree, derivative)
    np.testing.assert_allclose(found, expected, atol=1e-10)


def spiked(rows, width, height):
    X, rng = ALL.copy(), np.random.default_rng(width)
    places = np.r_[0, P - width, rng.integers(P - width, size=len(rows) - 2)]
    for i, j in zip(rows, places, strict=True):
        X[i, j : j + width] += height * rng.choice([-1, 1]) * rng.uniform(0.5, 1.5, width)
    return X


@pytest.mark.parametrize(("width", "height"), [(1, 0.5), (3, 20), (2, 2000)])
def test_spikes_in_the_training_spectra_and_in_new_ones_are_repaired(width, height):
    model, error = fitted(X := spiked(range(0, N + 300, 2), width, height))
    assert error < 1.3 * NOISE and model.outside(X[N:]).mean() < 0.05
    np.testing.assert_array_equal(model.spikes > 0, np.arange(N) % 2 == 0)
    assert f"in {N // 2} row(s)" in repr(model)


def test_a_model_of_clean_spectra_repairs_each_new_one_on_its_own():
    model, X = fitted(ALL)[0], spiked(range(N, N + 40), 2, 20)[N : N + 40]
    assert not model.spikes.any()
    expected = model.predict(ALL[N : N + 40])
    np.testing.assert_allclose(found := model.predict(X), expected, atol=NOISE)
    np.testing.assert_allclose([model.predict(x) for x in X], found, atol=1e-9)
    np.testing.assert_allclose(model.predict(jnp.asarray(X)), found, atol=0.01)


@pytest.mark.parametrize("width", [0.5, 2])
def test_the_narrow_line_of_a_skewed_analyte_is_no_spike(width):
    amounts = np.exp(np.random.default_rng(1).normal(size=N + 300))
    X = ALL / 20 + 0.1 * amounts[:, None] * np.exp(-0.5 * ((COLUMNS - 30) / width) ** 2)
    model, error = quietly(fitted, X, amounts)
    assert error < 0.01 and not model.spikes.any()


def test_a_table_is_not_screened():
    X = np.exp(RNG.normal(size=ALL.shape)) * 10 ** RNG.uniform(-3, 3, P)
    X[:, 0], X[:, 1] = np.arange(N + 300), 0
    model = quietly(fitted, X, X[:, 0] + TRUTH)[0]
    assert set(model.roles) == {"channel"} and not model.spikes.any()
