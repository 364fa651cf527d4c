"""`clean_cells`. Nearly all data here is 64 × 96, so that it shares two programs."""

import dataclasses
import io
import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure
from sklearn.utils import estimator_checks

import jaxmm
from jaxmm import clean_cells
from jaxmm._run import padding
from jaxmm.sklearn._cleaner import CellCleaner
from jaxmm.sklearn._regressors import MMLasso
from tests import SHARED
from tests.support import assert_identical, pick

N, P, NOISE = 64, 96, 0.003
WAVELENGTHS = 1100 + 2 * np.arange(P)


def spectra(seed=0, n=N):
    """Mixtures of five broad bands."""
    rng = np.random.default_rng(seed)
    bands = np.exp(-0.5 * ((np.arange(P) - np.linspace(0, P, 5)[:, None]) / 14) ** 2)
    return rng.uniform(size=(n, 5)) @ bands + NOISE * rng.normal(size=(n, P))


def spoil(X, seed=0, spikes=0.01, missing=0.03, height=0.3):
    """By default a spike is about a column's standard deviation, so its column does not show it."""
    rng = np.random.default_rng(100 + seed)
    lots, signs = rng.random(X.shape), rng.choice([-1, 1], X.shape)
    dirty = X + (lots < spikes) * signs * height * rng.uniform(1, 2, X.shape)
    dirty[lots > 1 - missing] = np.nan
    return dirty


def rms(x):
    return np.sqrt(np.mean(np.square(x)))


def assert_restored(values, flagged, dirty, truth, error=2 * NOISE):
    bad = dirty != truth
    assert flagged[bad].all() and flagged[~bad].sum() <= 2
    assert rms((values - truth)[bad]) < error
    assert values[~flagged].tobytes() == dirty[~flagged].tobytes()


TRUTH = spectra()
DIRTY = spoil(TRUTH)
FRAME = pd.DataFrame(DIRTY, [f"sample {i}" for i in range(N)], WAVELENGTHS)


@pytest.fixture(scope="module")
def cleaned():
    return clean_cells(FRAME)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("height", [0.3, 500, 1e30])
def test_spikes_and_gaps_are_restored_to_the_noise(seed, height):
    truth = spectra(seed)
    dirty = spoil(truth, seed, height=height)
    before, cleaned = dirty.copy(), clean_cells(dirty)
    assert_restored(cleaned.values, cleaned.flagged, dirty, truth)
    np.testing.assert_array_equal(dirty, before)


def test_wide_spikes_long_gaps_codes_and_infinity():
    dirty = TRUTH.copy()
    dirty[3, 40:43] += [2, 4, 1]
    dirty[5, 20:45], dirty[7, :6], dirty[9, -1] = np.nan, np.nan, -np.inf
    dirty[20:35, 70] = -9999
    cleaned = clean_cells(dirty)
    assert_restored(cleaned.values, cleaned.flagged, dirty, TRUTH)


def test_the_columns_need_not_be_in_order():
    order = np.random.default_rng(0).permutation(P)
    cleaned = clean_cells(DIRTY[:, order])
    assert_restored(cleaned.values, cleaned.flagged, DIRTY[:, order], TRUTH[:, order])


def test_columns_without_factors_are_filled_from_their_neighbours():
    lags = np.abs(np.arange(P) - np.arange(P)[:, None])
    truth = np.random.default_rng(0).normal(size=(N, P)) @ np.linalg.cholesky(0.9**lags).T
    dirty = spoil(truth, height=8)
    cleaned, best = clean_cells(dirty), np.sqrt((1 - 0.9**2) / (1 + 0.9**2))
    assert_restored(cleaned.values, cleaned.flagged, dirty, truth, error=1.3 * best)


def peak(rows, width):
    X = TRUTH.copy()
    X[:rows] += np.linspace(1, 2, rows)[:, None] * np.exp(-(((np.arange(P) - 50) / width) ** 2) / 2)
    return X


def with_columns(*columns):
    return np.column_stack([*columns, TRUTH[:, len(columns) :]])


ROWS, RNG = np.arange(N), np.random.default_rng(1)
VALID = {
    "plain": TRUTH,
    "noise": RNG.normal(size=(N, P)),
    "a band in one sample": peak(1, 3),
    "a broad band in six": peak(6, 12),
    "a line in eight": peak(8, 0.2),
    "a strong sample": TRUTH * np.where(ROWS == 0, 30, 1)[:, None],
    "a noisy sample": TRUTH + (ROWS == 0)[:, None] * RNG.normal(size=P),
    "dummies": with_columns(ROWS == 0, ROWS < 3, ROWS % 2, 100 * (ROWS > 5)),
    "a one-hot factor": with_columns(*np.eye(6)[np.minimum(ROWS // 3, 5)].T),
    "a peak over a baseline": with_columns((ROWS < 12) * (1 + ROWS) + 1e-5 * RNG.normal(size=N)),
    "constants": with_columns(0 * ROWS, 0 * ROWS + 7),
    "all constant": np.ones((N, P)),
}


@pytest.mark.parametrize("case", VALID)
def test_what_is_merely_different_is_left_alone(case):
    assert np.argwhere(clean_cells(VALID[case]).flagged).tolist() == []


LONG_TAILS = {
    "lognormal": lambda rng, shape: np.exp(rng.normal(size=shape)),
    "either way": lambda rng, shape: np.exp(rng.normal(size=shape)) * (-1) ** np.arange(P),
    "mostly zero": lambda rng, shape: rng.exponential(size=shape) * (rng.random(shape) < 0.4),
    "Student's": lambda rng, shape: rng.standard_t(3, shape),
}


@pytest.mark.parametrize("kind", LONG_TAILS)
def test_long_tails_are_left_alone_but_a_code_among_them_is_not(kind):
    X, new = LONG_TAILS[kind](np.random.default_rng(0), (2, N, P))
    new[5, 7] = -9999
    flagged = clean_cells(X).flag(new)
    assert flagged[5, 7] and flagged.mean() < 0.001


def test_a_spike_on_a_real_band_is_replaced_by_that_band():
    truth = peak(6, 12)
    dirty = truth.copy()
    dirty[5, 50] += 1
    cleaned = clean_cells(dirty)
    assert_restored(cleaned.values, cleaned.flagged, dirty, truth, error=5 * NOISE)


def test_a_code_in_a_dummy_is_found():
    X = with_columns(np.where(ROWS == 9, -9999, ROWS < 5))
    assert np.argwhere(clean_cells(X).flagged).tolist() == [[9, 0]]


def test_the_octane_samples_with_alcohol_are_kept():
    path = SHARED / "real" / "octane.npz"
    if not path.exists():
        pytest.skip("needs real/octane.npz in ../shared/data; docs/accuracy.md names its source")
    assert not clean_cells(np.load(path)["X"]).flagged.any()


def test_new_rows_are_cleaned_each_on_its_own(cleaned):
    truth = spectra(7)
    dirty = spoil(truth, 7)
    values = cleaned.apply(dirty)
    assert_restored(values, cleaned.flag(dirty), dirty, truth)
    others = np.where(ROWS[:, None] == 4, dirty, 1e9)
    np.testing.assert_array_equal(cleaned.apply(others)[4], values[4])
    np.testing.assert_array_equal(cleaned.apply(DIRTY), cleaned.values)


def test_masked_rows_and_padding_have_no_effect(cleaned):
    plain = clean_cells(DIRTY[:50, :90])
    X = np.where(ROWS[:, None] < 50, DIRTY, np.where(ROWS[:, None] % 2, np.nan, 1e30))[:, :90]
    masked = clean_cells(np.roll(X, 7, axis=0), mask=np.roll(ROWS < 50, 7))
    values, flagged = (np.roll(x, -7, axis=0) for x in (masked.values, masked.flagged))
    np.testing.assert_array_equal(flagged[:50], plain.flagged)
    np.testing.assert_allclose(values[:50], plain.values, atol=NOISE / 10)
    assert not flagged[50:].any() and values[50:].tobytes() == X[50:].tobytes()


@pytest.mark.parametrize(("unit", "offset"), [(1e-12, 0), (1e12, 0), (-1, 1e9)])
def test_units_and_offsets_have_no_effect(cleaned, unit, offset):
    moved = clean_cells(DIRTY * unit + offset)
    np.testing.assert_array_equal(moved.flagged, cleaned.flagged)
    np.testing.assert_allclose((moved.values - offset) / unit, cleaned.values, atol=NOISE / 10)


def test_an_infinite_cutoff_only_fills_in():
    np.testing.assert_array_equal(clean_cells(DIRTY, cutoff=np.inf).flagged, np.isnan(DIRTY))


def test_a_row_that_is_missing_throughout_becomes_the_mean_and_is_flagged():
    cleaned = clean_cells(np.where(ROWS[:, None] == 2, np.nan, TRUTH))
    np.testing.assert_array_equal(cleaned.flagged.all(axis=1), ROWS == 2)
    assert rms(cleaned.values[2] - TRUTH.mean(axis=0)) < 0.1 * TRUTH.std(axis=0).mean()


@pytest.mark.parametrize("seed", range(8))
def test_whatever_it_is_given_the_result_is_finite(seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_cauchy((N, P)) ** (1 + seed % 3) * 10.0 ** rng.integers(-9, 9, P)
    X[:, ::7] = X[:, :1]
    X[1:][rng.random((N - 1, P)) < seed / 8] = rng.choice([np.nan, np.inf, 0, 3e38, -3e38])
    cleaned = clean_cells(X, mask=[1, 2, 5, N][seed % 4] > ROWS)
    assert np.isfinite(cleaned.apply(X)).all() and cleaned.flag(X)[~np.isfinite(X)].all()


@pytest.mark.parametrize("form", [np.float32, np.float16, jnp.asarray, pl.DataFrame])
def test_the_type_of_the_cells_is_kept(form):
    X = form(DIRTY)
    cleaned = clean_cells(X)
    assert isinstance(cleaned.values, jax.Array if form is jnp.asarray else np.ndarray)
    values, flagged, given = map(np.asarray, (cleaned.values, cleaned.flagged, X))
    assert flagged[DIRTY != TRUTH].all() and values[~flagged].tobytes() == given[~flagged].tobytes()


def test_integers_become_floats():
    counts = np.round(1000 * TRUTH).astype(int)
    counts[4, 4] += 500
    assert clean_cells(counts).values[4, 4] == pytest.approx(1000 * TRUTH[4, 4], abs=10)


@pytest.mark.slow
def test_under_jit_and_vmap(cleaned, tmp_path):
    stack = np.float32([DIRTY, np.where(np.arange(P) == 3, np.nan, DIRTY), DIRTY])
    masks, cutoffs = np.ones((3, N), bool), np.float32([5, 5, -1])
    traced = jax.jit(jax.vmap(lambda X, mask, cutoff: clean_cells(X, mask=mask, cutoff=cutoff)))
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        batch = jax.device_get(traced(stack, masks, cutoffs))
    np.testing.assert_array_equal(batch.flagged[0], cleaned.flagged)
    np.testing.assert_allclose(batch.values[0], cleaned.values, atol=NOISE / 10)
    assert batch.flagged[1, :, 3].all() and batch.flagged[2].all()
    assert np.isnan(batch.values[1]).any(axis=0).tolist() == [j == 3 for j in range(P)]
    assert np.isnan(batch.values[2]).all()

    jaxmm.save(tmp_path / "batch.npz", batch)
    loaded = jaxmm.load(tmp_path / "batch.npz")
    np.testing.assert_allclose(loaded.apply(stack), batch.values, atol=NOISE / 10)
    assert loaded.flag(DIRTY).shape == (3, N, P)
    assert jax.eval_shape(lambda row: loaded.apply(row), stack[0, 0]).shape == (3, P)


def test_nothing_grows_faster_than_the_data_and_nothing_is_factorised():
    def sizes(jaxpr):
        for equation in jaxpr.eqns:
            assert equation.primitive.name not in ("svd", "qr", "eigh", "pure_callback")
            yield from (math.prod(x.aval.shape) for x in equation.outvars)
            for inner in jax.extend.core.jaxprs_in_params(equation.params):
                yield from sizes(inner)

    for shape in (100, 20_000), (20_000, 100):
        jaxpr = jax.make_jaxpr(clean_cells)(jax.ShapeDtypeStruct(shape, np.float32))
        assert max(sizes(jaxpr.jaxpr)) == math.prod(shape)


def test_float64_and_derivatives_keep_their_types(float64):
    slope = jax.eval_shape(jax.grad(lambda X: clean_cells(X).values.sum()), DIRTY)
    assert (slope.shape, slope.dtype) == ((N, P), np.float64)
    single = jax.eval_shape(clean_cells, np.float32(DIRTY))
    assert {x.dtype.name for x in jax.tree.leaves(single)} == {"float32", "bool"}


def test_saving_and_pickling(cleaned, tmp_path):
    path = tmp_path / "cleaner.npz"
    jaxmm.save(path, cleaned)
    for restored in (jaxmm.load(path), pickle.loads(pickle.dumps(cleaned))):
        assert_identical(restored, cleaned)
        np.testing.assert_array_equal(restored.apply(FRAME), cleaned.values)
        with pytest.raises(ValueError, match="Column 0 of X is '1290', but '1100' was fitted"):
            restored.apply(FRAME.iloc[:, ::-1])
    with pytest.raises(ValueError, match="does not match"):
        jaxmm.save(path, dataclasses.replace(cleaned, centres=cleaned.centres[:, 1:]))
    path.write_bytes(path.read_bytes()[:-99])
    with pytest.raises(ValueError, match="is damaged"):
        jaxmm.load(path)


def test_it_reports_what_it_did(cleaned):
    assert f"{cleaned.flagged.sum()} of 64 x 96 cells replaced" in repr(cleaned)
    assert "CleanedCells" in repr(jax.tree.map(np.shape, cleaned))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"X": FRAME.assign(dead=np.nan)}, r"Column 96 \('dead'\) of X is NaN throughout. Drop"),
        ({"X": DIRTY[0]}, r"X must have shape \(n, p\)"),
        ({"X": DIRTY[None]}, r"jax\.vmap"),
        ({"X": DIRTY[:0]}, "X is empty"),
        ({"X": DIRTY * 1e-40}, "beyond the range"),
        ({"cutoff": 0}, "cutoff must be a positive"),
        ({"cutoff": np.nan}, "cutoff must be a positive"),
        ({"cutoff": [3, 4]}, "cutoff must be a positive"),
        ({"mask": ROWS < 0}, "mask is False in every row"),
        ({"mask": ROWS[1:] > 0}, "one boolean per row"),
        ({"mask": FRAME[1100].notna()[::-1]}, "indexes of X and mask disagree"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        clean_cells(**{"X": FRAME} | change)


def test_the_error_for_nan_in_x_points_here():
    for call in (jaxmm.mm_lasso, MMLasso().fit):
        with pytest.raises(ValueError, match=r"X holds NaN at row.*clean_cells"):
            call(DIRTY, TRUTH[:, 0])
    with pytest.raises(ValueError, match=r"y holds NaN(?!.*clean_cells)"):
        jaxmm.mm_lasso(TRUTH, np.where(ROWS, 1.0, np.nan))


@pytest.fixture
def one_shape(monkeypatch):
    """Pad all small data alike, since scikit-learn's checks come in a dozen shapes."""
    monkeypatch.setattr(padding, "bucket", lambda shape, columns: (208, 16))


@estimator_checks.parametrize_with_checks([CellCleaner()])
def test_check_estimator(estimator, check, one_shape):
    check(estimator)


@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")
@pytest.mark.parametrize(
    "check",
    [
        estimator_checks.check_dataframe_column_names_consistency,
        estimator_checks.check_transformer_get_feature_names_out,
        estimator_checks.check_transformer_get_feature_names_out_pandas,
        estimator_checks.check_set_output_transform_pandas,
        estimator_checks.check_set_output_transform_polars,
    ],
)
def test_checks_of_column_names(check, one_shape):
    check("CellCleaner", CellCleaner())


def test_few_columns_and_single_rows(one_shape):
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(200, 1)) + 0.05 * rng.normal(size=(200, 4))
    dirty = truth.copy()
    dirty[[0, 1, 2], [0, 2, 3]] += [2, -2, np.nan]
    cleaned = clean_cells(dirty)
    assert_restored(cleaned.values, cleaned.flagged, dirty, truth, error=0.15)
    np.testing.assert_array_equal(cleaned.apply(dirty[1]), cleaned.values[1])
    assert np.flatnonzero(clean_cells(np.append(truth[1:, 0], 50)[:, None]).flagged) == 199


def test_the_transformer_keeps_labels(cleaned):
    cleaner = CellCleaner().set_output(transform="pandas")
    expected = pd.DataFrame(cleaned.values, FRAME.index, WAVELENGTHS.astype(str))
    pd.testing.assert_frame_equal(cleaner.fit_transform(FRAME), expected)
    pd.testing.assert_frame_equal(cleaner.transform(FRAME), expected)
    np.testing.assert_array_equal(cleaner.flagged_, cleaned.flagged)
    with pytest.raises(ValueError, match="Column 0 of X is '1290'"):
        cleaner.transform(FRAME.iloc[:, ::-1])


def test_the_plot_shows_each_flagged_cell(cleaned):
    def drawn(*arguments):
        ax = jaxmm.plot.flagged_cells(*arguments, ax=Figure().subplots())
        ax.figure.savefig(io.BytesIO(), format="png", dpi=30)
        return {x.get_label(): x.get_offsets().tolist() for x in ax.collections}

    def places(cells):
        return [[WAVELENGTHS[j], i] for i, j in np.argwhere(cells)]

    assert drawn(cleaned) == {"flagged": places(cleaned.flagged)}
    kinds = {"too high": DIRTY > TRUTH, "too low": DIRTY < TRUTH, "missing": np.isnan(DIRTY)}
    assert drawn(cleaned, FRAME) == {kind: places(cells) for kind, cells in kinds.items()}
    assert drawn(clean_cells(pd.DataFrame(TRUTH).add_prefix("band"))) == {}
    for arguments, message in [
        ((cleaned, DIRTY[1:]), "before cleaning"),
        ((cleaned, FRAME.iloc[:, ::-1]), "Column 0"),
        ((pick(cleaned, None),), "is a batch"),
        ((CellCleaner(),), "`cleaned_`"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            drawn(*arguments)
