"""The forms that `fit_many` accepts, how it splits up the work, and what it refuses."""

import functools
import io
import sys
import tracemalloc
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxmm
from jaxmm._many import chunks as chunking
from jaxmm._many import planning
from jaxmm._many.job import make_job
from tests.support import (
    N,
    P,
    assert_identical,
    draw,
    launched,
    mean_products,
    record_chunks,
    screen,
)

pytestmark = pytest.mark.both_ways

X, y = draw(4)
NAMES = list("abcde")
fit = functools.partial(jaxmm.fit_many, screen)


def assert_coef(fits, Xs, ys):
    np.testing.assert_allclose(fits.coef, mean_products(Xs, ys), atol=1e-5)


@pytest.mark.parametrize("form", [np.asarray, jnp.asarray, list, tuple, np.ndarray.tolist])
def test_forms_of_a_stack(form):
    assert_coef(fit(form(X), form(y)), X, y)


@pytest.mark.parametrize("ys", [y[..., None], list(y[..., None])])
def test_responses_as_column_vectors(ys):
    assert_coef(fit(X, ys), X, y)


@pytest.mark.parametrize("Y", [y, y.T, list(y), pd.DataFrame(y.T), pl.DataFrame(y.T)])
def test_forms_of_many_responses(Y):
    assert_coef(fit(X[0], Y), [X[0]] * 4, y)


def test_one_response_for_many_x():
    assert_coef(fit(X, y[0]), X, [y[0]] * 4)


def test_square_responses_need_a_list_or_a_frame():
    Y = draw(N)[1]
    with pytest.raises(ValueError, match=r"y is square.*list\(y.T\)"):
        fit(X[0], Y)
    assert_coef(fit(X[0], list(Y.T)), [X[0]] * N, Y.T)
    assert_coef(fit(X[0], pd.DataFrame(Y)), [X[0]] * N, Y.T)


def test_a_shared_x_is_held_once():
    job = make_job(jaxmm.mm_lasso, X[0], y, None, {})
    assert np.shares_memory(job.shared["X"].values, X)
    assert job.varying(np.arange(4), N)[0].keys() == {"y"}


def test_a_memory_mapped_stack_is_read_a_chunk_at_a_time(tmp_path):
    big_X = np.random.default_rng(0).standard_normal((400, 50, 200))
    big_y = big_X[..., 0].copy()
    np.save(tmp_path / "X.npy", big_X)
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    fit(mapped[:1], big_y[:1], memory=2e6)
    tracemalloc.start()
    try:
        fits = fit(mapped, big_y, memory=2e6, checkpoint=tmp_path / "run")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert_coef(fits, big_X, big_y)
    assert peak < big_X.nbytes / 4


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_column_names_reach_the_fit(frame):
    frames = [frame(dict(zip(NAMES, x.T, strict=True))) for x in X]
    assert fit(frames, y).feature_names == tuple(NAMES)
    assert fit(frames[0], y).feature_names == tuple(NAMES)


def test_masks_shared_and_each():
    masks = np.arange(N) < np.array([[10], [20], [N], [15]])
    kept = [[a[i][masks[i]] for i in range(4)] for a in (X, y)]
    assert_coef(fit(X, y, mask=masks), *kept)
    assert_coef(fit(X, y, mask=masks.astype(int).tolist()), *kept)
    assert_coef(fit(X, y, mask=masks[0]), X[:, :10], y[:, :10])


@pytest.mark.parametrize("make", [jax.random.key, jax.random.PRNGKey])
def test_keys_shared_and_each(make):
    keys = jax.random.split(make(3), 4)
    draws = [1.0 * jax.random.uniform(key) for key in keys]
    np.testing.assert_array_equal(fit(X, y, key=keys[1]).scale, [draws[1]] * 4)
    np.testing.assert_array_equal(fit(X, y, each={"key": keys}).scale, draws)


def test_raw_keys_of_another_default_generator(falling_back):
    with jax.default_prng_impl("rbg"):
        key = jax.random.PRNGKey(3)
        np.testing.assert_array_equal(fit(X, y, key=key).scale, [jax.random.uniform(key)] * 4)


def test_each_alone_can_make_the_batch():
    fits = fit(X[0], y[0], each={"lam": [0, 10**12]})
    np.testing.assert_array_equal(fits.lam, np.float32([0, 1e12]))
    assert list(np.count_nonzero(fits.coef, axis=1)) == [P, 0]


def test_keywords_override_those_of_a_partial():
    bound = functools.partial(screen, lam=1.0)
    assert jaxmm.fit_many(bound, X, y).lam[0] == 1
    assert jaxmm.fit_many(bound, X, y, lam=2.0).lam[0] == 2


def test_a_function_is_compiled_anew_when_what_it_closes_over_changes():
    def estimator(X, y):
        return screen(X, y, lam=lam)

    lam = 1.0
    assert jaxmm.fit_many(estimator, X, y).lam[0] == 1
    lam = 2.0
    assert jaxmm.fit_many(estimator, X, y).lam[0] == 2


def test_float64_when_it_is_enabled():
    wide_X, wide_y = draw(4, dtype=np.float64)
    assert fit(wide_X, wide_y).coef.dtype == np.float32
    with jax.enable_x64():
        np.testing.assert_allclose(
            fit(wide_X, wide_y).coef, mean_products(wide_X, wide_y), atol=1e-13, rtol=0
        )


def test_a_mesh_of_the_callers_is_no_obstacle():
    with jax.set_mesh(jax.make_mesh((jax.device_count(),), ("model",))):
        fits = fit(X, y, devices=jax.devices()[:1])
    assert_coef(fits, X, y)


def ragged(lengths):
    Xs, ys = draw(len(lengths), max(lengths))
    return [[a[i, :n] for i, n in enumerate(lengths)] for a in (Xs, ys)]


def test_many_lengths_share_few_shapes(monkeypatch):
    monkeypatch.setattr(planning, "_CELLS_WORTH_A_SHAPE", 1000)
    lengths = np.random.default_rng(0).permutation(np.arange(5, 101))
    Xs, ys = ragged(lengths)
    fits = fit(Xs, ys)
    assert set(fits.n_iter) == {100, 50, 25}
    assert_coef(fits, Xs, ys)
    np.testing.assert_array_equal(fits.mask, np.arange(100) < lengths[:, None])
    assert not fits.residuals[~fits.mask].any()


def test_a_few_short_data_sets_are_not_worth_a_shape():
    assert set(fit(*ragged([5, 100, 20])).n_iter) == {100}


def test_data_sets_too_short_to_trace_join_longer_ones(monkeypatch):
    def choosy(X, y, mask):
        if len(y) < 10:
            raise ValueError("too few rows")
        return screen(X, y, mask=mask)

    monkeypatch.setattr(planning, "_CELLS_WORTH_A_SHAPE", 0)
    assert list(jaxmm.fit_many(choosy, *ragged([100, 4, 25])).n_iter) == [100, 25, 25]


@pytest.mark.parametrize("in_turn", [True, False], ids=["cpu", "accelerator"])
@pytest.mark.way("always")
def test_chunks_keep_to_the_budget(monkeypatch, in_turn):
    monkeypatch.setattr(planning, "_solves_in_turn", lambda device: in_turn)
    monkeypatch.setattr(planning, "usable_cores", lambda: 2)
    chunks = record_chunks(monkeypatch)
    Xs, ys = draw(101)
    sizes = []
    for memory in (1, 5e4, None):
        chunks.clear()
        assert_coef(fit(Xs, ys, memory=memory), Xs, ys)
        assert launched(chunks) == list(range(101))
        assert all(np.ptp((chunk >= 0).sum(axis=1)) <= 1 for chunk in chunks)
        sizes.append(chunks[0].shape[1])
    assert 1 == sizes[0] < sizes[1] < sizes[2]

    job, mesh = make_job(screen, Xs, ys, None, {}), chunking.make_mesh(jax.devices()[:1])
    entry = job.varying(np.array([0]), N)
    used = chunking.compile_chunk(job, mesh, {}, entry, sizes[1]).memory_analysis()
    traffic = used.argument_size_in_bytes + used.output_size_in_bytes
    assert used.temp_size_in_bytes + 2 * traffic <= 5e4


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "progress", "shown"),
    [
        (Terminal, None, True),
        (Terminal, False, False),
        (io.StringIO, None, False),
        (io.StringIO, True, True),
    ],
)
def test_the_progress_bar(monkeypatch, stream, progress, shown):
    monkeypatch.setattr(sys, "stderr", stderr := stream())
    fit(X, y, progress=progress)
    assert "4/4" in stderr.getvalue() if shown else stderr.getvalue() == ""


def test_a_notebook_gets_a_progress_bar(monkeypatch, capsys):
    shell = types.SimpleNamespace(kernel=object())
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    fit(X, y)
    assert "4/4" in capsys.readouterr().err


def test_without_tqdm(monkeypatch):
    expected = fit(X, y)
    monkeypatch.setitem(sys.modules, "tqdm", None)
    monkeypatch.setattr(sys, "stderr", Terminal())
    assert_identical(fit(X, y), expected)
    with pytest.raises(ImportError, match="pip install"):
        fit(X, y, progress=True)


FRAME = pd.DataFrame(X[0], columns=NAMES)
REFUSED = [
    ({"X": X[0], "y": y[0]}, "hold one data set"),
    ({"X": [], "y": []}, "X holds no data sets"),
    ({"X": X[:0], "y": y[:0]}, "X holds no data sets"),
    ({"X": X[..., :0]}, "X is empty"),
    ({"X": X[:, :0], "y": y[:, :0]}, "X is empty"),
    ({"X": X[None]}, r"X has shape \(1, 4, 30, 5\)"),
    ({"X": X.astype(str)}, "X must hold real numbers"),
    ({"y": None}, r"y has shape \(\)"),
    ({"y": y[:3]}, "X holds 4 data sets but y holds 3"),
    ({"y": [*y[:3], y[3, :7]]}, "Data set 3: X has 30 rows but y has 7"),
    ({"X": [*X[:3], X[3, :, :2]]}, "Data set 3 has 2 columns but data set 0 has 5"),
    ({"X": [*X[:3], X[3, :, 0]]}, r"Data set 3: X must have shape \(n, p\)"),
    ({"X": [FRAME] * 3 + [FRAME[NAMES[::-1]]]}, "Column 0 is 'e' in data set 3"),
    ({"X": [FRAME] * 4, "y": [pd.Series(y[0])[::-1]] * 4}, "Data set 0: The pandas indexes"),
    ({"X": FRAME, "y": pd.DataFrame(y.T)[::-1]}, "The pandas indexes"),
    ({"X": X[0] * np.float64(1e60)}, "Column 0 of X has values near"),
    ({"mask": np.full((4, N), 0.5)}, "mask must hold booleans"),
    ({"mask": np.ones(7, bool)}, "X has 30 rows but mask has 7"),
    ({"folds": np.tile(np.arange(N), (4, 1))}, "Data set 0: folds has 30 distinct labels"),
    ({"folds": 1}, "folds must be at least 2"),
    ({"lam": -1}, "lam must be a finite number"),
    ({"key": 0}, "key must be a JAX random key"),
    ({"init": 0}, "init must be a pair"),
    ({"options": {}}, "options must be an array or a hashable value"),
    ({"each": [1]}, "each must be a dict"),
    ({"each": {"rule": ["min"] * 4}}, "each cannot vary 'rule'"),
    ({"each": {"lam": 1}}, "is a single value"),
    ({"each": {"key": jax.random.key(0)}}, "is a single value"),
    ({"each": {"lam": [1, 2]}}, r"each\['lam'\] holds 2 data sets but X holds 4"),
    ({"each": {"lam": [1] * 4}, "lam": 1}, "both as a keyword and in `each`"),
    ({"estimator": "mm_lasso"}, "estimator must be a function"),
    ({"estimator": lambda X, y: y}, "must return a jaxmm.Fit"),
    ({"memory": "2GB"}, "memory must be a positive number"),
    ({"memory": 0}, "memory must be a positive number"),
    ({"devices": 2}, "devices must be a list"),
    ({"devices": []}, "devices must be a list"),
    ({"devices": jax.devices()[:1] * 2}, "devices must be a list of distinct"),
    ({"progress": "yes"}, "progress must be"),
    ({"checkpoint": True}, "checkpoint must be the path"),
    ({"checkpoint": ""}, "checkpoint must be the path"),
]


@pytest.mark.parametrize(("change", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_bad_calls_raise_before_anything_is_written(change, message, tmp_path):
    call = {"estimator": jaxmm.mm_lasso, "X": X, "y": y, "checkpoint": tmp_path / "run"}
    with pytest.raises(ValueError, match=message):
        jaxmm.fit_many(**call | change)
    assert not (tmp_path / "run").exists()


def test_an_unknown_keyword_is_named():
    with pytest.raises(TypeError, match="alpha"):
        jaxmm.fit_many(jaxmm.mm_lasso, X, y, alpha=1)


def test_a_traced_call_points_to_vmap():
    with pytest.raises(ValueError, match=r"jax\.vmap"):
        jax.jit(fit)(X, y)
