"""`fit_many` on a cluster of two real processes, which meet on 127.0.0.1."""

import json
import socket

import jax
import numpy as np
import pytest

import jaxmm
from tests.support import (
    BETA,
    assert_identical,
    assert_same_fit,
    draw,
    mean_products,
    start_python,
)

pytestmark = pytest.mark.slow

WORKER = """
import json, pathlib, sys
import jax

address, rank, out = sys.argv[1], int(sys.argv[2]), pathlib.Path(sys.argv[3])
jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)

import pytest, jaxmm
from jaxmm._many import checkpoint
from jaxmm._many.job import Job
from tests.many.test_hosts import lasso
from tests.support import draw, launched, record_chunks, screen

prepared, varying = set(), Job.varying
Job.varying = lambda job, indices, n: prepared.update(indices.tolist()) or varying(job, indices, n)
jaxmm.save(out / f"lasso{rank}.npz", lasso())
report = {"prepared": sorted(prepared - {-1}), "devices": jax.device_count()}

X, y = draw(20)
folder = out / f"disk{rank}"  # the hosts share no file system
checkpoint._SECONDS_AT_RISK = 0
jaxmm.save(out / f"first{rank}.npz", jaxmm.fit_many(screen, X, y, checkpoint=folder, memory=1))
if rank == 0:
    min(folder.glob("*.npz")).unlink()
chunks = record_chunks(pytest.MonkeyPatch())
jaxmm.save(out / f"resumed{rank}.npz", jaxmm.fit_many(screen, X, y, checkpoint=folder, memory=1))
report["refitted"] = launched(chunks)

for name, keywords in [("other job", {"lam": 1.0, "checkpoint": folder}), ("own", {"lam": rank})]:
    try:
        jaxmm.fit_many(screen, X, y, **keywords)
    except ValueError as error:
        report[name] = str(error)
alone = jaxmm.fit_many(screen, X, y, lam=rank, devices=jax.local_devices())
report["alone"] = float(alone.lam[0])
(out / f"report{rank}.json").write_text(json.dumps(report))
"""


def lasso():
    X, y = draw(9)
    each = {"lam": np.linspace(0.1, 1, 9), "scale": np.full(9, 0.5)}
    each["init"] = np.zeros(9), np.tile(BETA, (9, 1))
    return jaxmm.fit_many(jaxmm.mm_lasso, X, y, each=each)


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    if jax.default_backend() != "cpu":
        pytest.skip("two processes would compete for the accelerator")
    out = tmp_path_factory.mktemp("cluster")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    processes = [start_python(WORKER, address, rank, out) for rank in range(2)]
    try:
        assert [process.wait(timeout=600) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
            process.wait()
    return out


@pytest.fixture(scope="module")
def reports(out):
    return [json.loads((out / f"report{rank}.json").read_text()) for rank in range(2)]


def test_every_host_gets_the_fits_of_a_single_host(out):
    first, second = (jaxmm.load(out / f"lasso{rank}.npz") for rank in range(2))
    assert_identical(first, second)
    assert_same_fit(first, lasso())


def test_the_hosts_share_the_work(reports):
    first, second = (report["prepared"] for report in reports)
    assert first and second and sorted(first + second) == list(range(9))


def test_a_cluster_resumes_from_the_first_hosts_disk(out, reports):
    first = jaxmm.load(out / "first0.npz")
    np.testing.assert_allclose(first.coef, mean_products(*draw(20)), atol=1e-5)
    for rank, report in enumerate(reports):
        assert report["refitted"] == list(range(report["devices"]))
        assert_identical(jaxmm.load(out / f"resumed{rank}.npz"), first)
    assert not (out / "disk1").exists()


def test_a_refusal_reaches_every_host(reports):
    for report in reports:
        assert "another job: it differs in lam" in report["other job"]
        assert "Process 1 differs from process 0 in lam" in report["own"]


def test_hosts_can_run_jobs_of_their_own(reports):
    assert [report["alone"] for report in reports] == [0, 1]
