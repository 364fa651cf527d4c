"""A checkpoint resumes its own job, whatever stopped it, and no other."""

import functools
import shutil
import time

import jax
import numpy as np
import pandas as pd
import pytest

import jaxmm
from jaxmm._files import saving
from jaxmm._many import checkpoint
from jaxmm._many.job import Job
from tests.support import (
    N,
    assert_identical,
    draw,
    launched,
    mean_products,
    pick,
    record_chunks,
    screen,
    start_python,
)

pytestmark = pytest.mark.both_ways

X, y = draw(12)
fit = functools.partial(jaxmm.fit_many, screen, X, y, memory=1)


@pytest.fixture
def file_a_chunk(monkeypatch):
    monkeypatch.setattr(checkpoint, "_SECONDS_AT_RISK", 0)


def files(folder):
    return sorted(folder.glob("chunk-*.npz"))


def held(*paths):
    return sorted(i for path in paths for i in saving.read(path)[1]["data_sets"])


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_finished_job_is_read_back(tmp_path, monkeypatch):
    folder = tmp_path / "new" / "run"
    first = fit(checkpoint=folder)
    before, chunks = contents(folder), record_chunks(monkeypatch)
    assert_identical(fit(checkpoint=str(folder)), first)
    assert chunks == [] and contents(folder) == before


def test_chunks_are_saved_fits(tmp_path, file_a_chunk):
    fits = fit(checkpoint=tmp_path)
    assert held(*files(tmp_path)) == list(range(12))
    for path in files(tmp_path):
        assert_identical(jaxmm.load(path), pick(fits, held(path)))


LONG_RUN = """
import sys, jaxmm
from tests.support import draw, screen
jaxmm.fit_many(screen, *draw(10_000), memory=1, checkpoint=sys.argv[1])
"""


def test_a_killed_run_resumes(tmp_path, monkeypatch):
    with start_python(LONG_RUN, tmp_path) as process:
        try:
            deadline = time.monotonic() + 300
            while len(files(tmp_path)) < 2 and process.poll() is None:
                if time.monotonic() > deadline:
                    break
                time.sleep(0.005)
        finally:
            process.kill()
    saved = held(*files(tmp_path))
    assert 0 < len(saved) < 10_000

    Xs, ys = draw(10_000)
    chunks = record_chunks(monkeypatch)
    fits = jaxmm.fit_many(screen, Xs, ys, checkpoint=tmp_path, devices=jax.devices()[:1])
    assert sorted(saved + launched(chunks)) == list(range(10_000))
    np.testing.assert_allclose(fits.coef, mean_products(Xs, ys), atol=1e-5)


def test_an_interrupt_keeps_every_chunk_launched(tmp_path, monkeypatch):
    varying = Job.varying

    def interrupted(job, indices, length):
        if 7 in indices:
            raise KeyboardInterrupt
        return varying(job, indices, length)

    monkeypatch.setattr(Job, "varying", interrupted)
    monkeypatch.setattr(checkpoint.Checkpoint, "write_if_due", lambda self: None)
    with pytest.raises(KeyboardInterrupt):
        fit(checkpoint=tmp_path, devices=jax.devices()[:1])
    assert held(*files(tmp_path)) == list(range(7))


def test_a_long_run_writes_about_once_a_minute(tmp_path, monkeypatch):
    clock = iter(range(0, 10**6, 5))  # two readings a chunk at most
    monkeypatch.setattr(checkpoint, "time", type("Clock", (), {"monotonic": clock.__next__}))
    jaxmm.fit_many(screen, *draw(400), memory=1, devices=jax.devices()[:1], checkpoint=tmp_path)
    sizes = [len(held(path)) for path in files(tmp_path)]
    assert sizes[0] == 1 and max(sizes) == 60 / 5 and sum(sizes) == 400


@pytest.mark.parametrize("kept", [0, 0.5, 0.99])
def test_a_truncated_chunk_is_fitted_again(tmp_path, monkeypatch, file_a_chunk, kept):
    first = fit(checkpoint=tmp_path)
    victim = files(tmp_path)[1]
    lost, whole = held(victim), victim.read_bytes()
    victim.write_bytes(whole[: int(kept * len(whole))])
    chunks = record_chunks(monkeypatch)
    with pytest.warns(UserWarning, match=victim.name) as caught:
        assert_identical(fit(checkpoint=tmp_path), first)
    assert caught[0].filename == __file__
    assert launched(chunks) == lost
    assert held(*files(tmp_path)) == list(range(12))


def test_ragged_frames_resume(tmp_path, file_a_chunk):
    Xs = [pd.DataFrame(X[i, : N - i], columns=list("abcde")) for i in range(12)]
    ys = [y[i, : N - i] for i in range(12)]
    first = jaxmm.fit_many(screen, Xs, ys, memory=1, checkpoint=tmp_path)
    files(tmp_path)[2].unlink()
    assert_identical(jaxmm.fit_many(screen, Xs, ys, memory=1, checkpoint=tmp_path), first)


@pytest.fixture(scope="module")
def lasso_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lasso")
    return folder, jaxmm.fit_many(jaxmm.mm_lasso, X, y, checkpoint=folder)


def one_cell_changed(x):
    x = x.copy()
    x.flat[-1] = np.nextafter(x.flat[-1], np.inf)
    return x


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"X": one_cell_changed(X)}, "X"),
        ({"y": one_cell_changed(y)}, "y"),
        ({"X": X[:5], "y": y[:5]}, r"X, number of data sets \(12 there, 5 here\), y"),
        ({"mask": np.arange(N) > 0}, "mask"),
        ({"lam": 2}, r"lam \(None there, 2 here\)"),
        ({"each": {"key": jax.random.split(jax.random.key(0), 12)}}, "key"),
        ({"options": jaxmm.Options(outlier_cutoff=4)}, r"options.outlier_cutoff \(.*, 4 here\)"),
        ({"estimator": jaxmm.mm_ridge}, r"estimator \(mm_lasso there, mm_ridge here\)"),
    ],
)
def test_another_job_is_refused_by_name(lasso_run, change, named):
    folder = lasso_run[0]
    before = contents(folder)
    with pytest.raises(ValueError, match=rf"another job: it differs in {named}\. "):
        jaxmm.fit_many(**{"estimator": jaxmm.mm_lasso, "X": X, "y": y} | change, checkpoint=folder)
    assert contents(folder) == before


def test_the_same_job_in_other_words_resumes(lasso_run, monkeypatch):
    folder, fits = lasso_run
    chunks = record_chunks(monkeypatch)
    same = functools.partial(jaxmm.mm_lasso, folds=np.int64(5), lam=None, options=jaxmm.Options())
    assert_identical(jaxmm.fit_many(same, list(X), list(y), checkpoint=folder, memory=1), fits)
    assert chunks == []


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
def test_a_function_is_known_by_what_it_closes_over(tmp_path, wrap):
    def estimator(table):
        key = jax.random.key(0)
        return wrap(lambda X, y: screen(X, y, lam=jax.numpy.asarray(table).max(), key=key))

    table = np.linspace(0, 1, 5000, dtype=np.float32)
    jaxmm.fit_many(estimator(table), X, y, checkpoint=tmp_path)
    assert jaxmm.fit_many(estimator(table.copy()), X, y, checkpoint=tmp_path).lam[0] == 1
    with pytest.raises(ValueError, match="differs in the estimator's program"):
        jaxmm.fit_many(estimator(one_cell_changed(table)), X, y, checkpoint=tmp_path)


def test_another_jobs_files_are_left_alone_even_if_damaged(tmp_path):
    fit(checkpoint=tmp_path / "ours")
    fit(checkpoint=tmp_path / "theirs", lam=1.0)
    stray = tmp_path / "ours" / files(tmp_path / "theirs")[0].name
    shutil.copy(files(tmp_path / "theirs")[0], stray)
    with pytest.raises(ValueError, match=r"differs in lam \(1 there, 0 here\)"):
        fit(checkpoint=tmp_path / "ours")
    stray.write_bytes(b"PK")
    with pytest.raises(ValueError, match=f"{stray.name} is not of this job"):
        fit(checkpoint=tmp_path / "ours")
    assert stray.read_bytes() == b"PK"


def test_other_files_in_the_folder(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    fits = fit(checkpoint=tmp_path)
    with pytest.raises(ValueError, match="is a file"):
        fit(checkpoint=tmp_path / "notes.txt")
    assert (tmp_path / "notes.txt").read_text() == "mine"
    jaxmm.save(tmp_path / "chunk-mine.npz", fits)
    with pytest.raises(ValueError, match="not written by fit_many"):
        fit(checkpoint=tmp_path)
