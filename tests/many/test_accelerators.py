"""What `fit_many` meets on a GPU, with the errors and the reports injected."""

import functools
import shutil
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxmm
from jaxmm._many import chunks as chunking
from jaxmm._many import planning
from tests.many.test_checkpoint import files, held
from tests.many.test_chunks import ONE_DEVICE, planned, use_cores
from tests.results.test_released import SECOND, SECOND_DATA
from tests.support import assert_identical, draw, record_chunks, screen, start_python

pytestmark = pytest.mark.way("always")

X, y = draw(200)
fit = functools.partial(jaxmm.fit_many, screen, X, y, devices=ONE_DEVICE)
EXHAUSTED = "RESOURCE_EXHAUSTED: Out of memory while trying to allocate 8589934592 bytes."


@pytest.fixture
def card(monkeypatch):
    """A device that fits in lockstep, and fails on a chunk if `error(size, fits so far)` says."""
    compile_chunk, card = chunking.compile_chunk, types.SimpleNamespace(sizes=[], inputs=[])

    class Program:
        def __init__(self, *arguments):
            self.real, self.size = compile_chunk(*arguments), arguments[-1]
            self.memory_analysis = self.real.memory_analysis
            card.held_at_compiling = sum(x() is not None for x in card.inputs)

        def __call__(self, shared, varying, faults):
            card.inputs.append(weakref.ref(faults))
            if error := card.error(self.size, sum(card.sizes)):
                raise error
            card.sizes.append(self.size)
            return self.real(shared, varying, faults)

    monkeypatch.setattr(chunking, "compile_chunk", Program)
    monkeypatch.setattr(planning, "_solves_in_turn", lambda device: False)
    monkeypatch.setattr(planning, "_LOCKSTEP_CHUNK", 32)
    return card


@pytest.mark.parametrize(
    "error",
    [
        lambda: jax.errors.JaxRuntimeError(EXHAUSTED),
        lambda: ValueError(EXHAUSTED),
        lambda: jax.errors.JaxRuntimeError("INTERNAL: launch failed: CUDA_ERROR_OUT_OF_MEMORY"),
        lambda: jax.errors.JaxRuntimeError("INTERNAL: CUBLAS_STATUS_ALLOC_FAILED"),
        MemoryError,
    ],
)
def test_a_run_halves_its_chunks_and_keeps_what_is_done(card, error, tmp_path, caplog):
    card.error = lambda size, done: None
    expected = fit()
    card.sizes, card.error = [], lambda size, done: error() if done >= 64 and size > 8 else None
    fits = fit(checkpoint=tmp_path)
    np.testing.assert_allclose(fits.coef, expected.coef, atol=1e-5)
    assert card.sizes == [32] * 2 + [8] * 18  # 58 fits were done, and 142 were left
    assert card.held_at_compiling == 0
    assert held(*files(tmp_path)) == list(range(200)) and "memory ran out" in caplog.text


def test_running_out_while_a_chunk_is_sent_is_survived(card, monkeypatch):
    def place(arrays, mesh, spec, place=chunking.put_on_mesh):
        if spec == chunking.SPLIT and len(arrays[1]) > 16:
            raise ValueError(EXHAUSTED)
        return place(arrays, mesh, spec)

    card.error = lambda size, done: None
    monkeypatch.setattr(chunking, "put_on_mesh", place)
    assert fit().coef.any(axis=1).all() and set(card.sizes) == {16}


def test_with_no_room_for_one_fit_the_error_is_raised_and_the_rest_is_saved(card, tmp_path):
    card.error = lambda size, done: jax.errors.JaxRuntimeError(EXHAUSTED) if done else None
    with pytest.raises(jax.errors.JaxRuntimeError, match="Even one data set at a time"):
        fit(checkpoint=tmp_path)
    assert held(*files(tmp_path)) == list(range(29))


def test_any_other_error_is_raised_at_once(card):
    card.error = lambda size, done: jax.errors.JaxRuntimeError("INTERNAL: illegal address")
    with pytest.raises(jax.errors.JaxRuntimeError, match="illegal address"):
        fit()
    assert len(card.inputs) <= 2  # the chunk, and the one that was waiting


def test_a_cpu_gives_up_its_threads_last(monkeypatch):
    tasks, plans = chunking.Group.tasks, []

    def failing(self, plan):
        plans.append(plan[1:])
        if plan[1:] != (1, 1):
            raise MemoryError
        return tasks(self, plan)

    use_cores(monkeypatch, 4)
    monkeypatch.setattr(chunking.Group, "tasks", failing)
    fit()
    assert plans == [(16, 4), (8, 4), (4, 4), (2, 4), (1, 4), (1, 2), (1, 1)]


@pytest.mark.parametrize(
    ("stats", "asked", "budget"),
    [
        ({"bytes_limit": 900, "bytes_in_use": 100, "pool_bytes": 900}, None, 400),
        ({"bytes_limit": 900, "bytes_in_use": 100, "pool_bytes": 128}, None, 400),
        ({"bytes_limit": 900, "bytes_in_use": 100, "bytes_reserved": 200}, None, 300),
        ({"bytes_limit": 900, "bytes_in_use": 100}, 1e9, 400),
        ({"bytes_limit": 900, "bytes_in_use": 100}, 700, 350),
        ({"bytes_limit": 0, "bytes_in_use": 100}, None, 2**30),
        (None, None, 2**30),
        (None, 5e9, 5e9),
    ],
)
def test_the_budget_follows_the_allocator(stats, asked, budget):
    gpu = types.SimpleNamespace(memory_stats=lambda: stats, platform="gpu")
    assert planning.budget_on(gpu, asked, 1, 1) == budget


def test_xla_is_asked_about_a_program_only_once(monkeypatch):
    use_cores(monkeypatch, 2)
    first = planned(screen, X, y)
    for question in ("memory_analysis", "as_text"):
        monkeypatch.setattr(jax.stages.Compiled, question, None)
    assert planned(screen, X, y) == first


def by_platform(on_gpu):
    def estimator(X, y):
        root = jnp.linalg.cholesky(X.T @ X)  # whose kernel is LAPACK's or cuSOLVER's
        lam = lax.platform_dependent(root, cpu=jnp.min, default=on_gpu)
        return screen(X, y, lam=lam)

    return estimator


def test_a_job_is_the_same_whichever_platform_is_the_default(tmp_path, monkeypatch):
    first = jaxmm.fit_many(by_platform(jnp.min), X, y, checkpoint=tmp_path)
    lower, chunks = jax.stages.Traced.lower, record_chunks(monkeypatch)

    def for_a_tpu(traced, *, lowering_platforms=None, **others):
        return lower(traced, lowering_platforms=lowering_platforms or ("tpu",), **others)

    monkeypatch.setattr(jax.stages.Traced, "lower", for_a_tpu)
    assert_identical(jaxmm.fit_many(by_platform(jnp.min), X, y, checkpoint=tmp_path), first)
    assert chunks == []


def test_a_change_to_another_platforms_branch_is_another_job(tmp_path):
    jaxmm.fit_many(by_platform(jnp.min), X, y, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="differs in the estimator's program"):
        jaxmm.fit_many(by_platform(jnp.max), X, y, checkpoint=tmp_path)


def pipeline(X, y):
    return jaxmm.mm_lasso(jaxmm.clean_cells(jax.nn.softplus(X)).values, y, key=jax.random.key(1))


RESUME_ELSEWHERE = """
import sys, jax, jaxmm
from tests.many.test_accelerators import X, pipeline, y
with jax.default_device(jax.devices()[-1]):
    jaxmm.fit_many(pipeline, X[:2], y[:2], checkpoint=sys.argv[1])
"""


@pytest.mark.filterwarnings("ignore::jaxmm.FitWarning")
def test_another_process_and_device_know_the_function(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXMM_COMPILE", "never")
    jaxmm.fit_many(pipeline, X[:2], y[:2], checkpoint=tmp_path)
    assert start_python(RESUME_ELSEWHERE, tmp_path).wait() == 0


def test_a_machine_with_another_jax_resumes_with_a_warning(tmp_path, monkeypatch):
    first = jaxmm.fit_many(by_platform(jnp.min), X, y, checkpoint=tmp_path)
    monkeypatch.setattr(jax, "__version__", "9")
    with pytest.warns(jaxmm.FitWarning, match="make sure that you have not changed it"):
        assert_identical(jaxmm.fit_many(by_platform(jnp.amin), X, y, checkpoint=tmp_path), first)


def test_a_function_that_the_second_release_knew_by_its_lowering_resumes(tmp_path, monkeypatch):
    def strict_lasso(X, y):
        return jaxmm.mm_lasso(X, y, rule="1se")

    folder = shutil.copytree(SECOND / "own_function", tmp_path / "run")
    data, chunks = [SECOND_DATA[name][:2, :30] for name in "Xy"], record_chunks(monkeypatch)
    with pytest.warns(jaxmm.FitWarning, match="make sure that you have not changed it"):
        jaxmm.fit_many(strict_lasso, *data, checkpoint=folder)
    assert chunks == []
