"""How `fit_many` shares out cores and memory."""

import dataclasses
import functools
import threading
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl

import jaxmm
from jaxmm._many import chunks as chunking
from jaxmm._many import planning
from jaxmm._many.chunks import Group, run_overlapped
from jaxmm._many.job import make_job
from jaxmm._run import lapack
from tests.support import N, assert_identical, draw, launched, record_chunks, screen

pytestmark = pytest.mark.way("always")

ONE_DEVICE = jax.devices()[:1]
PATIENCE = 60  # seconds before a test gives up on a thread that should have come


def planned(estimator, X, y, budget=None):
    job, mesh = make_job(estimator, X, y, None, {}), chunking.make_mesh(ONE_DEVICE)
    return Group(job, mesh, np.arange(len(y)), N, planning.padded_shape(job, N, len(y))).plan(
        budget
    )


def use_cores(monkeypatch, count):
    monkeypatch.setattr(planning, "usable_cores", lambda: count)


def test_every_core_gets_an_equal_share_and_no_bit_changes(monkeypatch, precision):
    X, y = draw(100, dtype=precision)
    use_cores(monkeypatch, 1)
    alone = jaxmm.fit_many(screen, X, y, devices=ONE_DEVICE)
    use_cores(monkeypatch, 3)
    chunks, meeting, device_get = record_chunks(monkeypatch), threading.Barrier(3), jax.device_get

    def once_three_have_come(x):
        if isinstance(x, jaxmm.Fit):
            meeting.wait(PATIENCE)
        return device_get(x)

    monkeypatch.setattr(jax, "device_get", once_three_have_come)
    assert_identical(jaxmm.fit_many(screen, X, y, devices=ONE_DEVICE), alone)
    assert launched(chunks) == list(range(100)) and alone.coef.dtype == precision
    assert np.ptp([np.sum(chunk >= 0) for chunk in chunks]) <= 1


def test_the_next_chunk_is_prepared_while_this_one_runs():
    prepared, kept = [threading.Event() for _ in range(5)], []

    def tasks():
        for i in range(4):
            prepared[i].set()
            assert len(kept) >= i - 1  # and no further ahead
            yield functools.partial(prepared[i + 1].wait, PATIENCE)
        prepared[4].set()

    run_overlapped(tasks(), 1, kept.append)
    assert kept == [True] * 4


@pytest.mark.parametrize("failing", range(4))
def test_a_failed_chunk_raises_and_costs_no_other(failing):
    begun, kept = [], []

    def task(i):
        begun.append(i)
        return i if i != failing else 1 / 0

    with pytest.raises(ZeroDivisionError):
        run_overlapped((functools.partial(task, i) for i in range(4)), 2, kept.append)
    assert sorted([*kept, failing]) == sorted(begun)


def test_batched_factorisations_leave_a_core_free(monkeypatch):
    def factorising(X, y):
        root = jnp.linalg.cholesky(X.T @ X)
        return dataclasses.replace(screen(X, y), column_scales=jnp.diag(root))

    use_cores(monkeypatch, 4)
    plan = planned(factorising, *draw(8))
    assert lapack.count_batched_calls(plan.program) == 1
    assert plan.threads == 4 - lapack.count_blocking_calls(plan.program)
    assert planned(screen, *draw(8)).threads == 4


def test_blas_gets_its_threads_back_when_the_last_call_ends():
    def threads():
        return {
            x["num_threads"] for x in threadpoolctl.threadpool_info() if x["user_api"] == "blas"
        }

    lapack.bind()
    if not threads():
        pytest.skip("this BLAS does not say how many threads it has")
    first, second = lapack.one_thread(), lapack.one_thread()
    with threadpoolctl.threadpool_limits(2, "blas"):
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert threads() == {1}
        second.__exit__(None, None, None)
        assert threads() == {2}


def compiler(fixed, each, most=np.inf):
    """Stands for XLA: a program that takes `fixed` bytes and `each` more a data set."""

    def build(size):
        if size > most:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: out of memory")
        used = types.SimpleNamespace(temp_size_in_bytes=fixed + each * size, output_size_in_bytes=0)
        return types.SimpleNamespace(memory_analysis=lambda: used)

    return build


@pytest.mark.parametrize(
    ("build", "budget", "size", "threads"),
    [
        (compiler(0, 100), 1e9, 64, 4),
        (compiler(0, 100), 1e4, 16, 4),
        (compiler(3000, 100), 1e4, 1, 3),
        (compiler(0, 100), 1, 1, 1),
        (compiler(0, 100, most=20), 1e9, 16, 4),
    ],
)
def test_chunks_shrink_first_and_cores_go_last(build, budget, size, threads):
    assert planning.within_budget(build, 100, 4, budget, each=10)[1:] == (size, threads)


def test_the_default_budget_is_half_of_the_free_memory():
    gpu = types.SimpleNamespace(memory_stats=lambda: {"bytes_limit": 900, "bytes_in_use": 100})
    assert planning.budget_on(gpu, None, 1, 1) == 400
