"""An error of the system is no verdict on a file, and no file of the user's is deleted."""

import builtins
import errno
import functools
import io
import json
import os

import numpy as np
import pytest

import jaxmm
from jaxmm._many import checkpoint
from tests.many.test_checkpoint import contents, files, held
from tests.support import assert_identical, draw, launched, record_chunks, screen

fit = functools.partial(jaxmm.fit_many, screen, *draw(4), memory=1)


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "_SECONDS_AT_RISK", 0)
    return fit(checkpoint=tmp_path)


def fail_once(monkeypatch, code, operation):
    """Let that read or seek of a .npz file fail, counted from 0. The list counts them all."""
    operations, plain = [], open

    class Failing(io.FileIO):
        def _count(self):
            operations.append(None)
            if len(operations) == operation + 1:
                raise OSError(code, os.strerror(code))

        def read(self, *arguments):
            self._count()
            return super().read(*arguments)

        def seek(self, *arguments):
            self._count()
            return super().seek(*arguments)

    def opening(path, *arguments, **keywords):
        return Failing(path) if str(path).endswith(".npz") else plain(path, *arguments, **keywords)

    monkeypatch.setattr(builtins, "open", opening)
    return operations


@pytest.mark.parametrize("code", [errno.ESTALE, errno.EIO, errno.EINVAL])
def test_load_raises_the_systems_error_wherever_it_strikes(run, tmp_path, monkeypatch, code):
    path = files(tmp_path)[0]
    with monkeypatch.context() as patch:
        operations = fail_once(patch, code, -1)
        jaxmm.load(path)
    assert len(operations) > 100
    for operation in [*range(20), *range(20, len(operations), 7)]:
        with monkeypatch.context() as patch:
            fail_once(patch, code, operation)
            with pytest.raises(OSError) as caught:
                jaxmm.load(path)
        assert caught.value.errno == code


@pytest.mark.parametrize("operation", [1, 2, 150])
def test_a_read_error_leaves_the_checkpoint_as_it_was(run, tmp_path, monkeypatch, operation):
    before, chunks = contents(tmp_path), record_chunks(monkeypatch)
    fail_once(monkeypatch, errno.ESTALE, operation)
    with pytest.raises(OSError, match="may well be intact"):
        fit(checkpoint=tmp_path)
    assert_identical(fit(checkpoint=tmp_path), run)
    assert chunks == [] and contents(tmp_path) == before


def test_a_folder_that_cannot_be_listed_is_not_taken_for_empty(run, tmp_path, monkeypatch):
    def refuse(path):
        raise PermissionError(errno.EACCES, "The ticket has expired")

    def guarded(listing):
        return lambda path=".": (refuse if str(path) == str(tmp_path) else listing)(path)

    for name in ("listdir", "scandir"):
        monkeypatch.setattr(os, name, guarded(getattr(os, name)))
    with pytest.raises(PermissionError, match="expired"):
        fit(checkpoint=tmp_path)


def test_each_damaged_file_is_kept_under_a_name_of_its_own(run, tmp_path):
    victim = files(tmp_path)[0]
    for remains in (b"first", b"second"):
        victim.write_bytes(remains)
        with pytest.warns(UserWarning, match=rf"kept as {victim.name}\.damaged"):
            assert_identical(fit(checkpoint=tmp_path), run)
    assert [x.read_bytes() for x in sorted(tmp_path.glob("*.damaged*"))] == [b"first", b"second"]
    assert held(*files(tmp_path)) == list(range(4))


@pytest.mark.parametrize(
    "claim", [lambda x: [10**12] * len(x), lambda x: [-1] * len(x), lambda x: []]
)
def test_a_file_that_names_other_data_sets_is_damaged(run, tmp_path, monkeypatch, claim):
    victim = files(tmp_path)[0]
    lost, arrays = held(victim), dict(np.load(io.BytesIO(victim.read_bytes())))
    header = json.loads(arrays.pop("header").item()) | {"data_sets": claim(lost)}
    np.savez(victim, header=json.dumps(header).encode(), **arrays)
    chunks = record_chunks(monkeypatch)
    with pytest.warns(UserWarning, match="damaged"):
        assert_identical(fit(checkpoint=tmp_path), run)
    assert launched(chunks) == lost
