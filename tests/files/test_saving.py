import dataclasses
import errno
import json
import os
import pathlib
import stat

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmm
from jaxmm._records import layout
from tests import DATA
from tests.support import assert_identical, draw, screen

VERSION_1 = DATA / "fit_v1.npz"


@pytest.fixture
def fit():
    """An adaptive fit, with a pilot, names, CV and standard errors."""
    return jaxmm.load(VERSION_1)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.npz"


def rewrite(path, header=None, **arrays):
    """The version 1 file with some entries replaced, or dropped if None."""
    with np.load(VERSION_1) as archive:
        entries = dict(archive) | arrays
    entries["header"] = json.dumps(json.loads(entries["header"].item()) | (header or {})).encode()
    np.savez(path, **{name: x for name, x in entries.items() if x is not None})


def test_the_version_1_file_opens(fit):
    """Never regenerate this file: it stands for the fits that users have saved."""
    assert (fit.estimator, fit.pilot.estimator) == ("adaptive_mm_lasso", "mm_lasso")
    assert fit.feature_names == ("a", "b", "λ₃", "$d$", "e")
    assert fit.coef.tolist() == [3.132920503616333, 0, -2.051523447036743, 0, 0]
    assert fit.pilot.coef[0] == 2.9755117893218994
    assert fit.scale == 0.7181220650672913
    assert fit.path.coefs.shape == (16, 5)
    assert np.flatnonzero(fit.outliers).tolist() == [0, 1]
    assert fit.predict(np.ones(5)) == pytest.approx(1.067138, abs=1e-6)
    assert "λ₃" in fit.summary()


@pytest.mark.parametrize("cls", [jaxmm.Fit, jaxmm.Calibration, jaxmm.CleanedCells])
def test_the_format_changes_only_on_purpose(cls):
    """It follows the fields' annotations. Add to the list, but rename or reshape nothing in it."""

    def lines(record, prefix, axes):
        for name, part in layout.parts(record).items():
            if isinstance(part.holds, str):
                yield " ".join([prefix + name, part.holds, *axes, *part.axes])
            elif part.holds is not jaxmm.Fit:
                yield from lines(part.holds, f"{prefix}{name}.", axes + part.axes)

    listed = json.loads((DATA / "format.json").read_text())
    assert sorted(lines(cls, "", ())) == listed[cls.__name__]


def test_a_fresh_fit_comes_back_and_predicts_alike(path):
    X, y = (stack[0] for stack in draw(1, dtype=np.float64))
    fit = jaxmm.mm_lasso(X + 1e9, y)
    jaxmm.save(path, fit)
    loaded = jaxmm.load(path)
    assert_identical(loaded, fit)
    np.testing.assert_array_equal(loaded.predict(X + 1e9), fit.predict(X + 1e9))
    assert loaded.summary() == fit.summary()


@pytest.mark.parametrize("batch", [(), (1,), (2, 3), (0,)])
def test_batches_come_back(fit, path, batch):
    fits = jax.tree.map(lambda x: jnp.broadcast_to(x, batch + x.shape), fit)
    jaxmm.save(str(path), fits)
    assert_identical(jaxmm.load(str(path)), fits)


def test_absent_parts_nan_and_negative_zero_come_back(path):
    X, y = draw(1)
    fit = dataclasses.replace(screen(X[0], y[0]), coef=np.float32([np.nan, -0.0, np.inf, 1e-45, 1]))
    jaxmm.save(path, fit)
    assert_identical(jaxmm.load(path), fit)


def test_float64_stays_float64_where_jax_has_it_disabled(fit, path):
    wide = jax.tree.map(lambda x: np.float64(x) / 3 if x.dtype.kind == "f" else x, fit)
    jaxmm.save(path, wide)
    with jax.enable_x64(False):
        assert_identical(jaxmm.load(path), wide)


def test_numpy_alone_reads_the_file(fit, tmp_path):
    jaxmm.save(tmp_path / "no suffix", fit)
    assert os.listdir(tmp_path) == ["no suffix"]
    with np.load(tmp_path / "no suffix", allow_pickle=False) as new, np.load(VERSION_1) as old:
        new, old = dict(new), dict(old)
    header, expected = (json.loads(arrays.pop("header").item()) for arrays in (new, old))
    for described in (header["fit"], header["fit"]["pilot"]):
        described["arrays"] = set(described["arrays"])
    for described in (expected["fit"], expected["fit"]["pilot"]):
        described["arrays"] = {*described["arrays"], "doubts"}
    assert header == expected | {"version": 4}
    assert_identical(new, old | dict.fromkeys(["doubts", "pilot.doubts"], fit.doubts))


@pytest.mark.parametrize("failure", [OSError("No space left on device"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_old_file(fit, path, monkeypatch, failure):
    def fail(file, **arrays):
        file.write(b"half a fit")
        file.flush()
        assert path.read_bytes() == b"old"
        raise failure

    path.write_bytes(b"old")
    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(type(failure)):
        jaxmm.save(path, fit)
    assert list(path.parent.iterdir()) == [path] and path.read_bytes() == b"old"


@pytest.mark.skipif(os.name != "posix", reason="needs symbolic links and file modes")
def test_overwriting_keeps_a_link_and_the_permissions(fit, path):
    path.touch(0o600)
    link = path.with_name("latest.npz")
    link.symlink_to(path)
    jaxmm.save(link, fit)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600
    assert_identical(jaxmm.load(path), fit)


@pytest.mark.skipif(os.name != "posix", reason="Windows cannot sync a folder")
def test_the_file_is_synced_before_its_rename_and_the_folder_after(fit, path, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda fd: synced.append((os.fstat(fd).st_ino, path.exists())))
    jaxmm.save(path, fit)
    assert synced == [(path.stat().st_ino, False), (path.parent.stat().st_ino, True)]


def test_a_folder_that_cannot_be_synced_is_no_failure(fit, path, monkeypatch):
    def sync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(os, "fsync", sync)
    jaxmm.save(path, fit)
    assert_identical(jaxmm.load(path), fit)


def test_no_draft_stays_where_read_only_files_are_kept_as_on_windows(fit, path, monkeypatch):
    def guarded(action):
        def act(*paths):
            if not paths[-1].stat().st_mode & stat.S_IWRITE:
                raise PermissionError(f"Access to {paths[-1].name} is denied")
            action(*paths)

        return act

    for name in ("replace", "unlink"):
        monkeypatch.setattr(pathlib.Path, name, guarded(getattr(pathlib.Path, name)))
    path.touch(stat.S_IREAD)
    with pytest.raises(PermissionError, match=r"fit\.npz is denied"):
        jaxmm.save(path, fit)
    assert list(path.parent.iterdir()) == [path]


def test_every_truncation_is_reported(path):
    whole = VERSION_1.read_bytes()
    for length in range(0, len(whole), 97):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=r"fit\.npz is damaged"):
            jaxmm.load(path)


def test_a_flipped_bit_is_reported_or_harmless(fit, path):
    whole, reported = VERSION_1.read_bytes(), 0
    places = range(0, len(whole), 29)
    for place in places:
        damaged = bytearray(whole)
        damaged[place] ^= 1 << place % 8
        path.write_bytes(damaged)
        try:
            loaded = jaxmm.load(path)
        except ValueError as error:
            assert "is damaged" in str(error)
            reported += 1
        else:  # a time stamp, say
            assert_identical(loaded, fit)
    assert reported > len(places) / 2


def test_an_array_that_a_later_release_adds_is_passed_over(fit, path):
    with np.load(VERSION_1) as archive:
        described = json.loads(archive["header"].item())["fit"]
    described["arrays"].append("novelty")
    rewrite(path, {"fit": described}, novelty=np.ones(7))
    assert_identical(jaxmm.load(path), fit)


def test_a_newer_file_asks_for_an_upgrade(path):
    rewrite(path, {"version": 5, "fit": "laid out anew"})
    with pytest.raises(ValueError, match=r"format version 5.*Upgrade jaxmm"):
        jaxmm.load(path)


@pytest.mark.parametrize(
    "change",
    [
        {"header": {"format": "other"}},
        {"header": {"version": "one"}},
        {"pilot.c1": None},
        {"coef": np.zeros(4, np.float32)},
        {"mask": np.ones(30, np.float32)},
    ],
    ids=["format", "version", "missing", "shape", "dtype"],
)
def test_an_inconsistent_file_is_refused(path, change):
    rewrite(path, **change)
    with pytest.raises(ValueError, match="is damaged"):
        jaxmm.load(path)


def test_a_pickle_is_never_run(path):
    class Payload:
        def __reduce__(self):
            return os.mkdir, (str(path.with_name("ran")),)

    rewrite(path, coef=np.array([Payload()]))
    with pytest.raises(ValueError, match="is damaged"):
        jaxmm.load(path)
    assert not path.with_name("ran").exists()


def test_other_files(path):
    with pytest.raises(FileNotFoundError):
        jaxmm.load(path)
    np.savez(path, coef=np.ones(3))
    with pytest.raises(ValueError, match=r"not written by jaxmm\.save"):
        jaxmm.load(path)


def test_bad_calls_to_save_write_nothing(fit, path):
    with pytest.raises(ValueError, match=r"save\(path, fit\)"):
        jaxmm.save(fit, path)
    with pytest.raises(ValueError, match="traced"):
        jax.eval_shape(lambda fit: jaxmm.save(path, fit), fit)
    with pytest.raises(ValueError, match="does not match"):
        jaxmm.save(path, dataclasses.replace(fit, coef=fit.coef[:2]))
    with pytest.raises(FileNotFoundError, match="no folder"):
        jaxmm.save(path.parent / "missing" / "fit.npz", fit)
    with pytest.raises(IsADirectoryError, match="Name a file"):
        jaxmm.save(path.parent, fit)
    assert not list(path.parent.iterdir())
