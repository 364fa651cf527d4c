"""An absurd count or size is refused at once, before it can take the memory."""

import dataclasses
import io
import json
import re
import subprocess
import sys
import zipfile

import numpy as np
import pytest

import jaxmm
from jaxmm._host import resources
from jaxmm._records import limits
from tests import ROOT
from tests.results.test_released import SECOND
from tests.samples import linear, quietly, scans
from tests.support import assert_identical, screen, start_python

X, y, _ = linear()
SAVED = SECOND / "single.npz"

pytestmark = pytest.mark.way("auto")

ABSURD = {
    "mm_lasso(X, y, repeats=10**6)": "repeats must be at most 1,000, not 1,000,000",
    "s_ridge(X, y, repeats=np.int64(2**62))": "repeats must be at most",
    "jax.jit(lambda X: mm_lasso(X, y, repeats=10**6))(X)": "repeats must be at most",
    "fit_many(mm_lasso, X, [y, y], repeats=10**6)": "repeats must be at most",
    "MMLasso(repeats=10**9).fit(X, y, groups=groups)": "repeats must be at most",
    "mm_lasso(X, y, groups=groups, folds=10**9)": "folds must be at most 10,000",
    "calibrate(X, y, groups=groups, folds=10**9)": "folds must be at most",
    "mm_lasso(tall, tall[:, 0], folds=20_000)": "folds must be at most",
    "mm_lasso(tall, tall[:, 0], folds=np.arange(20_000))": "distinct labels in folds",
    "MMLasso(cv=ShuffleSplit(10**9)).fit(X, y)": "hold each row out exactly once",
    "MMLasso(cv=LeavePOut(20)).fit(X, y)": "hold each row out exactly once",
    "Options(n_lams=10**9)": "n_lams must be at most 10,000",
    "mm_lasso(X, y, lam=np.ones(10**7))": "length of lam must be at most",
    "mm_lasso(X, y, folds=80, repeats=1000)": "80 folds, 1000 repeat.*at most 250,000",
    "mm_lasso(X, y, repeats=1000, lam=np.ones(1000))": "at most 250,000",
    "Options(n_starts=10**9)": "n_starts must be at most 100,000",
    "stability_selection(mm_lasso, X, y, subsamples=10**9)": "subsamples must be at most",
    "fit_many(mm_lasso, np.broadcast_to(X, (10**9, 80, 8)), y)": "data sets in X must be at most",
    "mm_lasso(np.broadcast_to(0.0, (10**7, 10**7)), y)": "would take at least",
    "calibrate(np.zeros((100, 300_000), 'f4'), tall[:100, 0])": "at least.*fewer pretreatments",
    "clean_cells(np.broadcast_to(0.0, (10**7, 10**7)))": "would take at least",
}

UNDER_A_CAP = """
import json, resource, signal, sys
import jax, numpy as np
from sklearn.model_selection import LeavePOut, ShuffleSplit
from jaxmm import *
from jaxmm.sklearn import MMLasso
from tests.samples import linear
(X, y, _), tall, groups = linear(), linear((20_000, 2)).X, np.arange(80) // 2
jax.devices()
with open("/proc/self/statm") as sizes:
    taken = int(sizes.read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (taken + 2**31, resource.getrlimit(resource.RLIMIT_AS)[1]))
for call in sys.argv[1:]:
    signal.alarm(60)
    try:
        eval(call)
    except (ValueError, MemoryError) as error:
        print(json.dumps([call, str(error)]), flush=True)
"""


@pytest.fixture(scope="module")
def refusals():
    if sys.platform != "linux":
        pytest.skip("needs Linux's cap on memory")
    with start_python(UNDER_A_CAP, *ABSURD, stdout=subprocess.PIPE) as process:
        return dict(map(json.loads, process.stdout))


@pytest.mark.parametrize("call", ABSURD)
def test_an_absurd_call_is_refused_under_a_cap_on_memory_and_time(refusals, call):
    assert re.search(ABSURD[call], refusals.get(call, "no refusal"))


def test_counts_that_take_no_memory_may_be_anything():
    endless = jaxmm.Options(max_passes=10**30, max_steps=10**30, max_newton_steps=10**30)
    assert jaxmm.mm_lasso(X, y, options=endless).status == 0
    assert quietly(jaxmm.mm_group_lasso, X, y, column_groups=10**30).status == 0


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda X, y: jaxmm.mm_lasso(X, y, repeats=1000), "A fit to 2,000 rows"),
        (lambda X, y: jaxmm.mm_lasso(X, y, lam=np.ones(5000)), "A fit to"),
        (lambda X, y: jaxmm.calibrate(X, y, folds=2000), "A fit to"),
        (lambda X, y: jaxmm.s_regression(X, y, options=jaxmm.Options(n_starts=10**5)), "A fit to"),
        (lambda X, y: jaxmm.fit_many(jaxmm.mm_lasso, X, [y, y], repeats=1000), "A fit to"),
        (lambda X, y: jaxmm.fit_many(screen, np.broadcast_to(X, (10**5, 2000, 8)), y), "results"),
        (lambda X, y: jaxmm.stability_selection(screen, X, y, subsamples=10**5), "subsamples"),
    ],
)
def test_what_is_within_the_limits_but_not_the_memory_is_refused(monkeypatch, call, named):
    monkeypatch.setattr(resources, "most_memory", lambda: 1e9)
    with pytest.raises(MemoryError, match=rf"{named}.* can have 1\.0 GB at most"):
        call(*linear((2000, 8))[:2])


def repacked(path, method=zipfile.ZIP_STORED, source=SAVED, **entries):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(path, "w", method) as new:
        for name in {*old.namelist(), *(f"{name}.npy" for name in entries)}:
            new.writestr(name, entries.get(name.removesuffix(".npy")) or old.read(name))
    return path


@pytest.mark.parametrize("name", ["coef", "header", "pilot.path.coefs"])
@pytest.mark.parametrize(("kind", "shape"), [("<f4", (10**6, 10**7)), ("|S0", (10**13,))])
def test_a_shape_that_the_file_cannot_hold_is_damage(tmp_path, name, kind, shape):
    claim = io.BytesIO()
    header = {"descr": kind, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(claim, header)
    with pytest.raises(ValueError, match=f"is damaged.*{name} claims the shape"):
        jaxmm.load(repacked(tmp_path / "fit.npz", **{name: claim.getvalue()}))


def test_a_compressed_file_opens_unless_it_unpacks_absurdly(tmp_path):
    path = tmp_path / "fit.npz"
    assert_identical(jaxmm.load(repacked(path, zipfile.ZIP_DEFLATED)), jaxmm.load(SAVED))
    with pytest.raises(ValueError, match="bytes claim to hold"):
        jaxmm.load(repacked(path, zipfile.ZIP_DEFLATED, filler=bytes(limits.UNPACKED_BYTES)))
    with pytest.raises(ValueError, match=r"a method that \.npz files do not use"):
        jaxmm.load(repacked(path, zipfile.ZIP_BZIP2))


def test_a_calibrations_header_keeps_to_the_limits(tmp_path):
    jaxmm.save(path := tmp_path / "model.npz", quietly(jaxmm.calibrate, *scans()))
    arrays = dict(np.load(io.BytesIO(path.read_bytes())))
    header = json.loads(arrays.pop("header").item())
    wide = dataclasses.asdict(jaxmm.Pretreatment(window=10**9 + 1))
    for claim in ([wide] * 7, header["pretreatments"] * 1000):
        np.savez(path, header=json.dumps(header | {"pretreatments": claim}).encode(), **arrays)
        with pytest.raises(ValueError, match=r"is damaged.*pretreatment"):
            jaxmm.load(path)


def test_the_manual_states_each_limit():
    text = (ROOT / "docs" / "inputs.md").read_text(encoding="utf-8")
    stated = set(re.findall(r"\d[\d,]*\d", text.partition("## Counts and sizes")[2]))
    counts = {x for name, x in vars(limits).items() if name.isupper() and "BYTES" not in name}
    assert {f"{x:,}" for x in counts | {limits.UNPACKED_BYTES // 2**20}} <= stated
