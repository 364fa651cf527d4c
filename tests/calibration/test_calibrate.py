"""`calibrate` and its result. Most data here has one shape, so that it shares its programs."""

import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxmm
from benchmarks.accuracy import calibration as benchmark
from benchmarks.accuracy.real_sets import outer_rmse
from jaxmm import Doubt, FitWarning, Options, Pretreatment, Status
from jaxmm._host import messages
from jaxmm.sklearn._regressors import Calibrator
from tests import SHARED
from tests.samples import linear, quietly, scans
from tests.support import assert_identical

pytestmark = [pytest.mark.way("never"), pytest.mark.filterwarnings("error")]

N, P, NOISE = 64, 120, 0.1
X, Y = scans()
NEW, TRUTH = scans(1000, seed=99)
AXIS = 1100 + 2 * np.arange(P)


def rmse(model, X=NEW, y=TRUTH):
    return np.sqrt(np.mean((model.predict(X) - y) ** 2))


def flagged(model):
    return set(np.flatnonzero(model.outliers))


@pytest.fixture(scope="module")
def model():
    return jax.device_get(jaxmm.calibrate(X, Y, options=Options(compile=False)))


def test_it_finds_the_pretreatment_that_scatter_calls_for(model):
    assert rmse(model) < 1.25 * NOISE < rmse(quietly(jaxmm.mm_lasso, X, Y)) / 3
    assert sum(m.share for m in model.members if m.pretreatment.snv) > 0.9
    assert (model.status, model.doubts) == (Status.SUCCESS, 0)


def test_the_prediction_is_the_weighted_mean_of_the_members(model):
    shares = [member.share for member in model.members]
    assert shares == sorted(shares, reverse=True) and min(shares) > 0
    assert sum(shares) == pytest.approx(1)
    expected = sum(m.share * m.fit.predict(m.pretreatment.apply(X)) for m in model.members)
    np.testing.assert_allclose(model.predict(X), expected, atol=1e-5)
    np.testing.assert_allclose(model.residuals, Y - expected, atol=1e-3)
    assert set(model.estimators) == {"mm_lasso", "ridge", "band_ridge"}
    assert all(m.fit.summary().startswith(m.fit.estimator) for m in model.members)


def test_a_pretreatment_without_a_share_is_not_computed(model, monkeypatch):
    applied, apply = [], Pretreatment.apply
    monkeypatch.setattr(Pretreatment, "apply", lambda *a: applied.append(a[0]) or apply(*a))
    model.predict(NEW)
    assert set(applied) == {member.pretreatment for member in model.members}
    assert len(applied) == len(set(applied)) < len(model.pretreatments)


def test_jax_arrays_and_single_spectra_get_the_same_answers(model):
    rows = np.vstack([NEW[:7], NEW[7] + np.sin(AXIS)])
    for method in (model.predict, model.prediction_intervals, model.outside):
        found = method(jnp.asarray(rows))
        assert isinstance(found, jax.Array)
        np.testing.assert_allclose(found, method(rows), rtol=1e-3)
        np.testing.assert_allclose(method(rows[0]), method(rows)[0])
    assert model.outside(rows).tolist() == [False] * 7 + [True]


def test_the_error_figure_and_the_intervals_are_honest():
    ratios, covered = [], []
    for seed in range(8):
        model = quietly(jaxmm.calibrate, *scans(seed=seed))
        low, high = model.prediction_intervals(NEW, 0.9).T
        ratios.append(np.sqrt(np.mean(np.square(model.held_out_residuals))) / rmse(model))
        covered.append(np.mean((low <= TRUTH) & (high >= TRUTH)))
    assert 0.92 < np.mean(ratios) < 1.08 and 0.87 < np.mean(covered) < 0.93


def test_choosing_among_many_members_finds_no_signal_in_noise():
    noises = np.random.default_rng(0).standard_normal((6, N))
    models = [quietly(jaxmm.calibrate, X, y) for y in noises]
    errors = np.array([model.held_out_residuals for model in models])
    assert errors.std() > noises.std(axis=1).mean()
    assert sum(bool(model.doubts & Doubt.WEAK_FIT) for model in models) >= 5


@pytest.mark.parametrize("count", [6, 19])
def test_wrong_reference_values_are_flagged_and_cost_little(count):
    X, y = scans(seed=11)
    y[:count] += np.random.default_rng(0).uniform(2, 5, count) * y.std()
    model = quietly(jaxmm.calibrate, X, y)
    assert flagged(model) == set(range(count)) and not np.asarray(model.weights)[:count].any()
    assert rmse(model) < 1.4 * NOISE and model.scale < 1.4 * NOISE
    assert np.ptp(model.prediction_intervals(NEW[0], 0.9)) < 6 * NOISE
    assert bool(model.doubts & Doubt.MANY_OUTLIERS) == (count > N / 4)


def test_absurd_reference_values_are_flagged_with_their_true_residuals():
    y = np.concatenate([[1e30, -9999], Y[2:]])
    model = jaxmm.calibrate(X, y)
    assert flagged(model) >= {0, 1} and rmse(model) < 1.3 * NOISE
    np.testing.assert_allclose(np.asarray(model.held_out_residuals)[:2], y[:2], rtol=0.01)


@pytest.mark.parametrize("seed", [20, 21, 22])
def test_valid_rows_at_the_end_of_a_skewed_response_stay_in(seed):
    X, y = scans(seed=seed, skewed=True)
    model, largest = jaxmm.calibrate(X, y), np.argsort(y)[-5:]
    assert np.asarray(model.weights)[largest].min() > 0.5 and not flagged(model) & set(largest)


def test_a_valid_minority_stays_in_beside_a_plateau():
    """Most samples lack the analyte, so a constant fits them far better than any model fits all."""
    X, y = scans(seed=13, absent=40)
    y[[5, 63]] = 12, 100 * y[63]
    model = jaxmm.calibrate(X, y)
    assert flagged(model) >= {5, 63}
    assert np.asarray(model.weights)[40:63].mean() > 0.9 and rmse(model) < 3 * NOISE


@pytest.mark.parametrize("seed", range(12, 15))
def test_a_valid_minority_stays_in_despite_a_loud_stretch_of_noise(seed):
    X, y = scans(seed=seed, absent=44)
    X[:, -30:] += 10 * np.random.default_rng(seed).normal(size=(N, 30))
    y[63] /= 10
    assert np.asarray(jaxmm.calibrate(X, y).weights)[44:63].mean() > 0.9


@pytest.mark.parametrize("seed", range(3, 6))
def test_a_valid_minority_stays_in_despite_a_long_empty_baseline(seed):
    rng, axis = np.random.default_rng(seed), np.linspace(0, 1, 600)
    peaks = np.exp(-(((axis - rng.uniform(0.1, 0.4, (6, 1))) / 0.012) ** 2))
    amounts = rng.uniform(size=(60, 6))
    amounts[:, 0] = truth = np.where(rng.random(60) < 0.6, 0, rng.uniform(0.5, 1, 60))
    X, y = amounts @ peaks + 0.02 * rng.normal(size=(60, 600)), truth + 1e-3 * rng.normal(size=60)
    y[np.flatnonzero(truth)[:2]] /= 10
    assert rmse(jaxmm.calibrate(X[:38], y[:38]), X[38:], truth[38:]) < 0.5 * truth.std()


def mixtures(rng, amounts, others=1.0):
    bands = np.exp(-0.5 * ((np.linspace(0, 100, P) - np.linspace(25, 75, 4)[:, None]) / 9) ** 2)
    interferents = others * rng.uniform(size=(len(amounts), 3))
    return np.c_[amounts, interferents] @ bands + 0.002 * rng.normal(size=(len(amounts), P))


def test_true_blanks_are_fitted_but_a_dead_scan_among_them_is_not():
    rng = np.random.default_rng(0)
    amounts = rng.uniform(0.2, 1, N) * (np.arange(N) % 4 > 0)
    X, y = mixtures(rng, amounts, others=0), amounts + 0.005 * rng.normal(size=N)
    X[amounts == 0] *= 0.1
    X[1] = 0
    model = jaxmm.calibrate(X, y)
    assert 1 in flagged(model) and np.asarray(model.weights)[amounts == 0].mean() > 0.9
    assert abs(model.predict(X[0])) < 0.005 and not model.outside(X[amounts == 0]).any()


@pytest.mark.parametrize("seed", range(3))
def test_both_ends_of_a_dilution_series_stay_in(seed):
    rng = np.random.default_rng(seed)
    amounts = 10 ** rng.uniform(-3, 3, N)
    X = mixtures(rng, amounts, others=0)
    model = quietly(jaxmm.calibrate, X, amounts * (1 + 0.02 * rng.normal(size=N)))
    assert len(flagged(model)) <= 1 and rmse(model, X, amounts) < 0.03 * amounts.std()


@pytest.mark.parametrize("seed", range(3))
def test_two_samples_with_a_rare_interferent_teach_the_model(seed):
    rng = np.random.default_rng(seed)
    amounts, band = rng.uniform(size=2 * N), np.exp(-0.5 * ((np.arange(P) - 40) / 6) ** 2)
    X = (
        mixtures(rng, amounts)
        + np.c_[rng.uniform(1, 2, 2 * N) * ~np.isin(range(2 * N), range(2, N))] * band
    )
    model = jaxmm.calibrate(X[:N], amounts[:N] + 0.01 * rng.normal(size=N))
    assert np.asarray(model.weights)[:2].min() > 0.9 and rmse(model, X[N:], amounts[N:]) < 0.05


def test_few_good_samples_are_kept_and_a_wrong_one_is_not():
    rng, rejected = np.random.default_rng(0), 0
    for n in (6, 6, 8, 8):
        amounts = rng.uniform(size=N)
        X, y = mixtures(rng, amounts, others=0.1), amounts + 0.01 * rng.normal(size=N)
        model = quietly(jaxmm.calibrate, X, y, mask=np.arange(N) < n)
        rejected += len(flagged(model)) + np.sum(np.asarray(model.weights)[:n] < 0.5)
    assert rejected == 0
    assert 0 in flagged(quietly(jaxmm.calibrate, X, y + 3 * np.eye(N)[0], mask=np.arange(N) < 8))


@pytest.mark.parametrize("side", [1, -1])
def test_a_pile_at_a_limit_of_detection_does_not_bend_the_line(side):
    model = jaxmm.calibrate(X, side * np.maximum(Y, 5))
    above = TRUTH > 5.3
    assert rmse(model, NEW[above], side * TRUTH[above]) < 1.5 * NOISE
    np.testing.assert_array_equal(model.censored, Y < 5)
    assert np.min(side * model.predict(NEW)) == pytest.approx(5) and len(flagged(model)) <= 1
    assert f"{np.sum(Y < 5)} rows at a limit of {side * 5} were not fitted" in repr(model)
    low, high = model.prediction_intervals(NEW[above], 0.9).T
    assert 0.8 < np.mean((low < side * TRUTH[above]) & (side * TRUTH[above] < high)) < 0.99


def test_true_zeros_are_no_limit_of_detection():
    X, y = scans(seed=16, absent=20)
    y[:20] = 0
    assert not jaxmm.calibrate(X, y).censored.any()


@pytest.mark.parametrize("function", [jaxmm.calibrate, jaxmm.mm_lasso])
def test_intervals_widen_where_the_noise_grows_with_y(function):
    missed = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        amounts = np.exp(rng.normal(size=1000))
        X, y = mixtures(rng, amounts), amounts * (1 + 0.05 * rng.normal(size=1000))
        low, high = quietly(function, X[:N], y[:N]).prediction_intervals(X[N:], 0.9).T
        thirds = np.array_split(np.argsort(amounts[N:]), 3)
        missed.append([np.mean(((y[N:] < low) | (y[N:] > high))[x]) for x in thirds])
        assert np.mean((high - low)[thirds[-1]]) > 2.5 * np.mean((high - low)[thirds[0]])
    assert np.mean(missed, axis=0).max() < 0.17


def test_a_slight_shift_of_the_axis_is_outside_or_covered(model):
    shifted = NEW + 0.3 * np.gradient(NEW, axis=1)
    low, high = model.prediction_intervals(shifted).T
    missed = (low > TRUTH) | (high < TRUTH)
    assert missed.mean() > 0.3 and np.mean(missed & ~model.outside(shifted)) < 0.1


def test_outside_is_measured_from_the_right_place_when_columns_are_skewed():
    X, y = scans(seed=14)
    X[:10] += 1000
    model = jaxmm.calibrate(X, y)
    assert not model.outside(X)[10:].any()


WILD = {
    "glitch": lambda x: x + 500 * (np.abs(np.arange(P) - 40) < 4),
    "sentinel": lambda x: np.where(np.arange(P) == 40, 1e30, x),
    "reversed": lambda x: x[::-1],
    "noise alone": lambda x: np.random.default_rng(0).normal(0.3, 0.2, P),
}


@pytest.mark.parametrize("kind", WILD)
def test_a_wild_spectrum_is_flagged_and_does_no_harm(kind):
    X, y = scans(seed=12)
    X[3] = WILD[kind](X[3])
    model = jaxmm.calibrate(X, y)
    assert 3 in flagged(model) and rmse(model) < 1.3 * NOISE
    assert model.outside(WILD[kind](NEW[0])) and model.outside(NEW).mean() < 0.02


@pytest.mark.parametrize(("level", "noise"), [(0, 0), (8, 0), (0.3, 1e-3)])
def test_dead_scans_are_flagged_and_later_ones_are_outside(level, noise):
    dead = level + noise * np.random.default_rng(0).standard_normal((6, P))
    # In float32, or the two would be rounded about other medians, which can tip a tie between λs.
    model = jaxmm.calibrate(np.vstack([dead[:3], X[3:]], dtype=np.float32), Y)
    without = jaxmm.calibrate(np.float32(X), Y, mask=np.arange(N) >= 3)
    assert flagged(model) == flagged(without) | {0, 1, 2}
    np.testing.assert_allclose(model.predict(NEW), without.predict(NEW), atol=NOISE / 10)
    assert model.outside(dead[3:]).all()
    with pytest.warns(FitWarning, match="Row 1 of X is a dead scan"):
        assert np.isfinite(model.predict([NEW[0], dead[3]])).all()


def test_a_dead_scan_is_found_among_spectra_with_a_noisy_stretch():
    X, y = scans(seed=15)
    X[:, :10] += 40 * np.random.default_rng(0).standard_normal((N, 10))
    X[0] = 0
    model = quietly(jaxmm.calibrate, X, y)
    assert model.weights[0] == 0 and "Bands that matter" in model.summary()
    with pytest.warns(FitWarning, match="dead scan"):
        model.predict(np.ones(P))


def test_columns_that_are_no_spectrum_are_fitted_as_they_are():
    (X, y, _), (new, truth, _) = linear((N, P), outliers=6), linear((1000, P), seed=1)
    X[10], y[10] = 0, 1  # a flat row of a table is no dead scan
    model = jaxmm.calibrate(X, y)
    assert rmse(model, new, truth) < 1.05 * rmse(jaxmm.mm_lasso(X, y), new, truth)
    assert sum(m.share for m in model.members if m.pretreatment == Pretreatment()) > 0.75
    assert flagged(model) >= set(range(6)) and 10 not in flagged(model)
    assert "Columns that matter most" in model.summary() and "%  x0\n" in model.summary()


def test_a_descending_axis_other_units_and_offsets_change_nothing(model):
    for treat, unit, offset in ((np.fliplr, 1, 0), (lambda X: 1e-9 * (X + 1e7), -1e9, 1e15)):
        found = jaxmm.calibrate(treat(X), unit * Y + offset).predict(treat(NEW))
        np.testing.assert_allclose((found - offset) / unit, model.predict(NEW), atol=NOISE / 5)


def test_an_uneven_axis_is_fitted_as_well():
    channels = np.r_[0:120:3, 120:170, 200:230]  # a change of step, and a gap
    (X, y), (new, truth) = scans(p=240), scans(1000, 99, p=240)
    model = jaxmm.calibrate(pd.DataFrame(X[:, channels], columns=channels), y)
    assert rmse(model, new[:, channels], truth) < 1.4 * NOISE


def test_few_channels_get_no_pretreatment_or_a_clear_error():
    X, y, _ = linear((N, 5))
    assert jaxmm.calibrate(X, y).pretreatments == (Pretreatment(),)
    with pytest.raises(ValueError, match="too few for a window of 7"):
        jaxmm.calibrate(X, y, pretreatments=[Pretreatment(derivative=1)])


def test_the_units_of_a_tables_columns_change_nothing():
    (X, y, _), units = linear((N, 5), outliers=6), 2.0 ** np.array([20, 0, -20, 3, -7])
    found, expected = (jaxmm.calibrate(x, y).predict(x) for x in (X * units, X))
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_given_pretreatments_are_the_only_ones():
    own = Pretreatment(snv=True, derivative=1, window=9)
    model = jaxmm.calibrate(X, Y, pretreatments=[own, own])
    assert model.pretreatments == (own,) and rmse(model) < 1.4 * NOISE
    # In the pretreated spectra, a baseline is nothing new.
    assert model.outside(NEW + 100).mean() < 0.02


def test_groups_keep_replicates_from_flattering_the_error():
    rng, samples = np.random.default_rng(0), np.arange(N) // 4
    X = rng.standard_normal((N, P))[samples] + 0.7 * rng.standard_normal((N, P))
    y = rng.standard_normal(N)[samples] + 0.2 * rng.standard_normal(N)
    apart = quietly(jaxmm.calibrate, X, y, folds=np.arange(N) % 5)
    together = quietly(jaxmm.calibrate, X, y, groups=[f"sample {i}" for i in samples])
    assert np.std(apart.held_out_residuals) < 0.7 * y.std() < np.std(together.held_out_residuals)


def test_masked_rows_have_no_effect_and_a_call_repeats(model):
    assert_identical(jax.device_get(jaxmm.calibrate(X, Y)), model)
    mask = np.arange(N) < 57
    masked = jaxmm.calibrate(np.where(mask[:, None], X, np.nan), Y, mask=mask)
    np.testing.assert_array_equal(masked.predict(NEW), jaxmm.calibrate(X[:57], Y[:57]).predict(NEW))
    assert not np.any([np.asarray(x)[57:] for x in (masked.residuals, masked.weights)])


def test_weights_pull_the_fit_towards_their_rows():
    heavy = np.arange(N) % 2 == 0
    y = Y + np.where(heavy, NOISE, -NOISE)
    models = [jaxmm.calibrate(X, y, sample_weight=np.where(x, 4, 1)) for x in (heavy, ~heavy)]
    shift = np.mean(models[0].predict(NEW) - models[1].predict(NEW))
    assert shift == pytest.approx(1.2 * NOISE, rel=0.3)


def test_only_a_truly_exact_fit_is_called_one():
    with pytest.warns(FitWarning, match="lie exactly"):
        assert rmse(jaxmm.calibrate(X, np.full(N, 3.0)), NEW, 3) == 0
    mostly_zero, truth = (np.maximum(y - 6.5, 0) for y in (Y, TRUTH))
    model = jaxmm.calibrate(X, mostly_zero)
    assert model.status == Status.SUCCESS and rmse(model, NEW, truth) < 0.8 * truth.std()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"X": np.where(X[3, 7] == X, np.nan, X)}, "NaN at row 3, column 7.*clean_cells"),
        ({"y": Y[1:]}, "64 rows but y has 63"),
        ({"y": np.c_[Y, Y]}, "fit_many"),
        ({"pretreatments": "snv"}, "pretreatments must be"),
        ({"pretreatments": []}, "pretreatments must be"),
        ({"pretreatments": [Pretreatment(), "snv"]}, "pretreatments must be"),
        ({"folds": 100}, "folds"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        jaxmm.calibrate(**{"X": X, "y": Y} | change)


def test_bad_new_spectra_are_named(model):
    gap = np.where(AXIS == 1110, np.nan, NEW[:2])
    with pytest.raises(ValueError, match="clean_cells"):
        model.predict(gap)
    with pytest.raises(ValueError, match="120 columns"):
        model.predict(NEW[:, 1:])
    with pytest.warns(FitWarning, match="far beyond"):
        model.predict(np.nan_to_num(gap, nan=-9999))
    assert model.outside(gap).all() and model.predict(NEW[:0]).shape == (0,)


def test_the_summary_names_members_bands_rows_and_doubts():
    y = Y + 30 * (np.arange(N) % 3 == 1)
    with pytest.warns(FitWarning, match="calibrate: Doubt.MANY_OUTLIERS"):
        model = jaxmm.calibrate(pd.DataFrame(X, columns=AXIS), y)
    text, first = model.summary(), model.members[0]
    assert f"{first.share:5.1%}  {first.fit.estimator}" in text and str(first.pretreatment) in text
    assert "Flagged rows (from 0): 1, 4, 7," in text and "MANY_OUTLIERS: Over" in text
    overall = np.sqrt(np.mean(np.square(model.held_out_residuals)))
    assert f"RMSECV = {overall:.4g} over all rows, {model.scale:.4g} over" in repr(model)
    _, low, _, high = text.partition("importance:\n")[2].splitlines()[0].split()
    assert int(low) <= AXIS[round(0.43 * P)] <= int(high)  # the band of the analyte
    with pytest.raises(ValueError, match="Column 0 of X is '1338'"):
        model.predict(pd.DataFrame(NEW, columns=AXIS[::-1]))


def test_a_long_run_shows_its_stages_to_someone_who_watches(monkeypatch, capsys):
    monkeypatch.setattr("jaxmm._run.call._SECONDS_WORTH_A_BAR", 0)
    monkeypatch.setattr(messages, "is_watched", lambda: True)
    for quiet in ("", "1"):
        monkeypatch.setenv("JAXMM_QUIET", quiet)
        jaxmm.calibrate(X, Y)
        assert ("5/5" in capsys.readouterr().err) != messages.is_quiet()


def test_a_file_holds_the_whole_model(tmp_path):
    model = jaxmm.calibrate(pd.DataFrame(X, columns=AXIS), Y, sample_weight=np.ones(N))
    jaxmm.save(path := tmp_path / "model.npz", model)
    for loaded in (jaxmm.load(path), pickle.loads(pickle.dumps(model))):
        assert_identical(loaded, model)
        assert loaded.summary() == model.summary()
        np.testing.assert_array_equal(loaded.predict(NEW), model.predict(NEW))
    with np.load(path, allow_pickle=False) as file:
        arrays = dict(file)
    assert json.loads(arrays["header"].item())["version"] == 4
    beyond = {"choices": 7, "leverage.choice": 7, "channels.order": P}
    for change in (
        *({x: arrays[x] + k} for x, k in beyond.items()),
        {"shares": arrays["shares"][1:]},
    ):
        np.savez(path, **arrays | change)
        with pytest.raises(ValueError, match="is damaged"):
            jaxmm.load(path)


def test_fit_many_calibrates_each_response_and_resumes(model, tmp_path):
    responses = np.column_stack([Y, 2 * Y, np.where(Y[5] == Y, np.nan, Y)])
    with pytest.warns(FitWarning, match="calibrate: 1 of 3.*\nNONFINITE_DATA"):
        models = jaxmm.fit_many(jaxmm.calibrate, X, responses, checkpoint=tmp_path)
    found = models.predict(NEW)
    np.testing.assert_allclose(found[:2], np.outer([1, 2], model.predict(NEW)), atol=NOISE / 5)
    assert np.isnan(found[2]).all() and models.outside(NEW)[2].all()
    np.testing.assert_allclose(models.predict(jnp.asarray(NEW)), found, atol=1e-3)
    assert "a batch of shape (3,)" in models.summary()
    with pytest.raises(ValueError, match="Only a single calibration"):
        _ = models.members
    assert jax.tree.map(lambda x: x[0], models).members[0][0] == model.members[0][0]

    again = quietly(jaxmm.fit_many, jaxmm.calibrate, X, responses, checkpoint=tmp_path)
    assert_identical(again, models)
    with pytest.raises(ValueError, match=r"another job.*pretreatments \('auto' there, none here"):
        own = [Pretreatment()]
        jaxmm.fit_many(jaxmm.calibrate, X, responses, checkpoint=tmp_path, pretreatments=own)


def test_fit_many_takes_data_sets_of_unequal_length_with_groups():
    Xs, ys, groups = [X[:, :5], X[:50, :5]], [Y, Y[:50]], [np.arange(N) // 2, np.arange(50) // 2]
    models = quietly(jaxmm.fit_many, jaxmm.calibrate, Xs, ys, groups=groups)
    single = quietly(jaxmm.calibrate, Xs[1], ys[1], groups=groups[1])
    np.testing.assert_allclose(models.predict(Xs[1])[1], single.predict(Xs[1]), atol=0.01)
    assert models.mask.sum(axis=1).tolist() == [N, 50]


def test_stability_selection_refuses_it():
    with pytest.raises(ValueError, match="selects no columns"):
        jaxmm.stability_selection(jaxmm.calibrate, X, Y)


def test_the_calibrator_is_the_function(model):
    regressor = Calibrator().fit(X, Y)
    assert_identical(regressor.fit_, model)
    np.testing.assert_array_equal(regressor.predict(NEW), model.predict(NEW))
    limits = regressor.prediction_intervals(NEW, 0.8)
    np.testing.assert_array_equal(limits, model.prediction_intervals(NEW, 0.8))
    assert regressor.scale_ == model.scale and not regressor.doubts_


def test_float64_and_strict_promotion(model, float64):
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        wide = jaxmm.calibrate(X, Y, sample_weight=np.ones(N))
        found = wide.prediction_intervals(jnp.asarray(NEW))
    assert {x.dtype for x in jax.tree.leaves(wide)} == set(map(np.dtype, "di?"))
    np.testing.assert_allclose(found, model.prediction_intervals(NEW), atol=NOISE / 2)


def test_it_has_no_derivative():
    with pytest.raises(NotImplementedError, match="calibrate has no derivative"):
        jax.eval_shape(jax.grad(lambda y: jaxmm.calibrate(X[:, :5], y).scale), Y)


@pytest.mark.slow
def test_jit_and_vmap_agree_with_the_eager_call_and_a_fault_spoils_one_data_set(model):
    Xs = np.float32([X, X, X])
    Xs[1, 5, 5], Xs[2, :3] = np.nan, 0

    @jax.jit
    @jax.vmap
    def run(X):
        found = jaxmm.calibrate(X, Y)
        return found, found.predict(NEW), found.outside(X)

    models, predictions, outside = jax.device_get(run(Xs))
    assert models.status.tolist() == [0, Status.NONFINITE_DATA, 0]
    np.testing.assert_allclose(predictions[0], model.predict(NEW), atol=NOISE / 5)
    assert np.isnan(predictions[1]).all() and models.outliers[2, :3].all() and outside[2, :3].all()


@pytest.mark.slow
@pytest.mark.parametrize(("name", "most"), [("glass", 1.0), ("tecator", 0.7), ("beer", 0.7)])
def test_real_spectra_beat_pretreated_pls_even_when_spoilt(name, most):
    folder = SHARED
    if not (folder / "real").exists():
        pytest.skip("needs ../shared/data; docs/accuracy.md names its sources")
    data = benchmark.read_sets(folder)[name]
    found = quietly(benchmark.measure_ours, *data)
    unit = outer_rmse(benchmark.pretreated_pls, *data)
    assert max(found["as it is"], found["spoilt"]) < most * unit


def test_an_empty_batch_gets_an_empty_answer(model):
    rows = np.zeros((0, 5, P))
    assert model.predict(rows).shape == model.outside(rows).shape == (0, 5)
    assert jaxmm.clean_cells(X).apply(rows).shape == rows.shape
