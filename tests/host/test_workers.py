"""A fit in another process or thread gives the same bits, or says at once why it cannot run."""

import json
import multiprocessing
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import joblib
import numpy as np
import pytest
import threadpoolctl

import jaxmm
from jaxmm._host import forks
from jaxmm._run import lapack
from tests.samples import linear, scans
from tests.support import assert_identical, start_python

X, y, _ = linear(outliers=4)
WIDE = linear((32, 4096))  # whose arrays are too large for JAX to move without a thread
UNALIGNED = np.float32([0, *WIDE.X.ravel()])[1:].reshape(32, -1)  # so that JAX must copy it
COMPILED = jaxmm.Options(compile=True)
PATIENCE = 120  # seconds before a worker is taken to hang

pytestmark = pytest.mark.way("auto")
needs_fork = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks by default")

WORKING = {
    "wide": lambda: jaxmm.mm_lasso(WIDE.X, WIDE.y),
    "calibrate": lambda: jaxmm.calibrate(*scans()),
    "clean_cells": lambda: jaxmm.clean_cells(X),
    "m_scale": lambda: jaxmm.m_scale(WIDE.X),
    "fit_many": lambda: jaxmm.fit_many(jaxmm.mm_lasso, X, [y, -y]),
    "own function": lambda: jaxmm.fit_many(lambda X, y: jaxmm.s_ridge(X, y), X, [y, -y]),
    "regressor": lambda: jaxmm.sklearn.MMLasso().fit(X, y).predict(X),
}
REFUSED = {
    "compiled": lambda: jaxmm.mm_lasso(X, y, options=COMPILED),
    "chunks": lambda: jaxmm.fit_many(jaxmm.mm_lasso, X, [y, y], options=COMPILED),
    "jit": lambda: jax.jit(jaxmm.mm_lasso)(X, y),
    "vmap": lambda: jax.vmap(jaxmm.clean_cells)(X[None]),
    "traced scale": lambda: jax.jit(jaxmm.m_scale)(y),
}
# JAX 0.10 leaves this copy to a thread, and JAX 0.12 does not.
EITHER = {"large JAX array": lambda: jaxmm.mm_lasso(jax.device_put(UNALIGNED), WIDE.y)}
CALLS = WORKING | REFUSED | EITHER


def call(name):
    with warnings.catch_warnings(action="ignore"):
        return CALLS[name]()


def results_of_forks():
    """What each call comes to in a forked worker. This process must not be pytest's."""
    expected = {name: call(name) for name in WORKING | EITHER}
    jax.clear_caches()  # so that the workers make their programs too
    with multiprocessing.get_context("fork").Pool(1) as pool:
        for name in CALLS:
            try:
                assert_identical(pool.apply_async(call, (name,)).get(PATIENCE), expected.get(name))
                outcome = "the same"
            except RuntimeError as error:
                outcome = str(error)
            print(json.dumps([name, outcome]), flush=True)


@pytest.fixture(scope="module")
def outcomes():
    code = "from tests.host.test_workers import results_of_forks; results_of_forks()"
    with start_python(code, stdout=subprocess.PIPE) as process:
        return dict(map(json.loads, process.stdout))


@needs_fork
@pytest.mark.parametrize("name", WORKING)
def test_a_plain_call_works_in_a_forked_worker(outcomes, name):
    assert outcomes.get(name) == "the same"


@needs_fork
@pytest.mark.parametrize("name", REFUSED)
def test_a_call_that_needs_xla_names_spawn(outcomes, name):
    assert 'get_context("spawn")' in outcomes.get(name, "")


@needs_fork
def test_a_fit_never_waits_for_an_array_that_will_not_arrive(outcomes):
    outcome = outcomes["large JAX array"]
    assert outcome == "the same" or "spawn" in outcome


IN_A_WORKER = f"""
import multiprocessing, sys
def work():
    import jaxmm
    from tests.support import draw, screen
    try:
        return jaxmm.fit_many(screen, *draw(2)).coef.shape
    except RuntimeError as error:
        return "spawn" in str(error)
if __name__ == "__main__":
    context = multiprocessing.get_context(sys.argv[1])
    context.set_forkserver_preload(["jaxmm"])
    with context.Pool(1) as pool:
        print(pool.apply_async(work).get({PATIENCE}))
"""


@needs_fork
@pytest.mark.slow
@pytest.mark.way("always")
@pytest.mark.parametrize(("method", "outcome"), [("fork", "True"), ("forkserver", "(2, 5)")])
def test_a_fork_before_the_import_is_refused_too_but_not_a_fork_server(method, outcome, tmp_path):
    (script := tmp_path / "script.py").write_text(IN_A_WORKER)
    code = f"import runpy; runpy.run_path({str(script)!r}, run_name='__main__')"
    assert (
        start_python(code, method, stdout=subprocess.PIPE, text=True).communicate()[0].strip()
        == outcome
    )


def test_an_accelerator_is_refused_after_a_fork(monkeypatch):
    monkeypatch.setattr(forks, "_forked_here", True)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    for name in ("wide", "clean_cells", "fit_many"):
        with pytest.raises(RuntimeError, match="spawn"):
            call(name)


@pytest.mark.filterwarnings("ignore::jaxmm.FitWarning")
@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_joblibs_workers_give_the_same_fits(backend):
    calls = [joblib.delayed(jaxmm.mm_lasso)(WIDE.X, sign * WIDE.y) for sign in (1, -1)]
    expected = [function(*arguments) for function, arguments, _ in calls]
    before = threadpoolctl.threadpool_info()
    assert_identical(joblib.Parallel(2, backend=backend, timeout=PATIENCE)(calls), expected)
    assert threadpoolctl.threadpool_info() == before


def test_a_blas_with_a_limit_for_each_thread_is_held_and_freed_on_each():
    class Library(threading.local):
        count = 4

        def get_num_threads(self):
            return self.count

        def set_num_threads(self, count):
            self.count = count

    one_thread, library, meeting = lapack._OneThread(), Library(), threading.Barrier(2)
    one_thread._libraries = [library]

    def work(_):
        with one_thread():
            meeting.wait(PATIENCE)
            during = library.count
        return during, library.count

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(work, range(2))) == [(1, 4), (1, 4)]
