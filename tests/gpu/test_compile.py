"""What XLA's own GPU compiler makes of a batch of fits. It needs no GPU; `.ci/run` installs it."""

import functools
import re

import jax
import numpy as np
import pytest
from jax.sharding import PartitionSpec

import jaxmm
from benchmarks.common import a100, hlo
from jaxmm._core import penalties
from jaxmm._many import chunks, planning
from jaxmm._many.job import make_job
from jaxmm._run.cache import options_for

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(bool(a100.why_unavailable()), reason=str(a100.why_unavailable())),
]

BATCH, LONG = 61, 997  # primes, so that no other axis has these sizes
TALL, WIDE = (LONG, 8), (40, LONG)
CASES = [
    ("mm_lasso", TALL),
    ("mm_lasso", WIDE),
    ("adaptive_mm_lasso", WIDE),
    ("mm_bridge", TALL),
    ("mm_elastic_net", WIDE),
    ("mm_group_lasso", WIDE),
    ("s_ridge", WIDE),
    ("sparse_lts", TALL),
    ("mm_regression", TALL),
    ("calibrate", WIDE),
]
FULL = re.compile(r'operand_precision"?[=:].{1,2}highest.{1,3}highest', re.I)
every_kind = pytest.mark.parametrize(("name_of_fit", "shape"), CASES)


def grouped(X, y):
    """One case for groups, weights, noise and bounds."""
    by_row = {"sample_weight": 1 + X[:, 0] ** 2, "noise": 1 + X[:, 1] ** 2}
    return jaxmm.mm_group_lasso(X, y, column_groups=10, positive=True, **by_row)


@functools.cache
def compiled(name, shape, **options):
    with jax.enable_x64(True):  # so that a stray double would show
        batch = jax.jit(jax.vmap(grouped if "group" in name else getattr(jaxmm, name)))
        return batch.lower(a100.array(BATCH, *shape), a100.array(BATCH, shape[0])).compile(options)


def instructions(executable):
    return hlo.Program(executable.as_text()).instructions


def arrays(executable):
    return {array for x in instructions(executable) for array in x.results}


@every_kind
def test_no_library_call_loops_over_the_batch(name_of_fit, shape):
    found = instructions(compiled(name_of_fit, shape))
    assert {x.routine for x in found if x.calls_in_turn > 1} == set()


@every_kind
def test_no_product_runs_in_tf32(name_of_fit, shape):
    products = [x for x in instructions(compiled(name_of_fit, shape)) if x.is_product]
    assert products and [x for x in products if not FULL.search(x.attributes)] == []


def atomic_float_sums(executable):
    """The scatters that may add several floats to one place, in the order of the threads."""
    program = hlo.Program(executable.as_text())

    def adds(scatter):
        combiner = program.computations[scatter.attribute(r"to_apply=%([\w.-]+)")]
        return any(x.operation in ("add", "subtract", "multiply") for x in combiner)

    return [
        x
        for x in program.instructions
        if x.operation == "scatter" and "unique_indices=true" not in x.attributes
        if adds(x) and any(array.dtype.startswith("f") for array in x.results)
    ]


@every_kind
def test_no_floats_are_added_in_the_order_of_the_threads(name_of_fit, shape):
    assert atomic_float_sums(compiled(name_of_fit, shape)) == []


@pytest.mark.parametrize(
    ("add", "count"), [(penalties.sum_in_turn, 2), (penalties.Geometry.sum, 0)]
)
def test_a_gpu_sums_groups_and_their_derivatives_otherwise_than_a_cpu(add, count):
    def loss(x, labels):
        groups = penalties.design_geometry(labels.astype("int32"), False, labels)
        return (add(groups.groups if count else groups, x) ** 3).sum()

    lowered = jax.jit(jax.grad(loss)).lower(a100.array(BATCH, LONG + 1), a100.array(LONG))
    assert len(atomic_float_sums(lowered.compile())) == count


def test_our_own_options_give_every_product_to_cublas_in_full_precision():
    found = instructions(compiled("mm_lasso", WIDE, **options_for("gpu")))
    products = [x for x in found if x.is_product]
    assert products and all("cublas" in x.routine and FULL.search(x.attributes) for x in products)


@every_kind
def test_nothing_is_float64(name_of_fit, shape):
    dtypes = {array.dtype for array in arrays(compiled(name_of_fit, shape))}
    assert "f32" in dtypes and "f64" not in dtypes


@every_kind
def test_no_array_is_square_in_the_long_side(name_of_fit, shape):
    shapes = {array.shape for array in arrays(compiled(name_of_fit, shape))}
    long_sides = {shape: sum(size in (LONG, LONG + 1) for size in shape) for shape in shapes}
    assert max(long_sides.values()) == 1, max(long_sides, key=long_sides.get)


@every_kind
def test_the_workspace_is_linear_in_the_data(name_of_fit, shape):
    """It holds some copies of X, and some vectors for each fold's each λ or each random start."""
    options, (n, p) = jaxmm.Options(), shape
    lanes = options.n_starts / 4 if name_of_fit == "mm_regression" else 6 * options.n_lams
    numbers = 10 * n * p + 12 * lanes * (n + p)
    if name_of_fit == "calibrate":  # and for each pretreatment, X and each fold's directions
        numbers += 7 * (4 * n * p + 2 * 6 * min(n, p) * (n + p))
    used = compiled(name_of_fit, shape).memory_analysis().temp_size_in_bytes
    assert used < BATCH * 4 * numbers


@pytest.mark.parametrize("varying", ["y", "lam"])
def test_one_x_is_standardised_and_factorised_once(varying):
    def fit(X, y, lam):
        return jaxmm.mm_lasso(X, y, lam=None if varying == "y" else lam)

    (n, p), axes = WIDE, (None, 0, None) if varying == "y" else (None, None, 0)
    y = a100.array(BATCH, n) if varying == "y" else a100.array(n)
    batch = jax.jit(jax.vmap(fit, axes)).lower(a100.array(n, p), y, a100.array(BATCH)).compile()
    spectral = [x for x in instructions(batch) if re.search("syevd|gesvd|geqrf", x.routine)]
    batched = [BATCH in x.operands[0].shape for x in spectral]
    assert batched == [False]
    kernels = hlo.Program(batch.as_text()).run(lambda loop: 1)
    stored = {array.shape for x, _ in kernels for array in x.results}
    assert [s for s in stored if BATCH in s and n in s and {p, p + 1} & set(s)] == []


@pytest.mark.parametrize("way", ["vmap", "shard_map"])
def test_two_gpus_do_not_talk(way):
    batch, split = jax.vmap(jaxmm.mm_lasso), PartitionSpec("data_sets")
    if way == "shard_map":
        batch = jax.shard_map(
            batch, mesh=a100.mesh(2), in_specs=split, out_specs=split, check_vma=False
        )
    X, y = a100.array(8, 40, 8, count=2), a100.array(8, 40, count=2)
    executable = jax.jit(batch).lower(X, y).compile()
    assert executable.output_shardings.coef.shard_shape((8, 8)) == (4, 8)
    operations = " ".join({x.operation for x in instructions(executable)})
    assert "while" in operations
    assert not re.search("all-|collective-|reduce-scatter|send|recv", operations)


def test_fit_many_plans_its_memory_by_the_compilers_figure():
    (n, p), budget = TALL, 2e8
    X, y = np.zeros((2, n, p), np.float32), np.zeros((2, n), np.float32)
    job = make_job(jaxmm.mm_lasso, X, y, None, {})
    entry = job.varying(np.array([-1]), n)

    def build(size):
        def stacked(x):
            sharding = a100.array().sharding
            return jax.ShapeDtypeStruct((size, *x.shape[1:]), x.dtype, sharding=sharding)

        chunk = jax.jit(
            jax.vmap(
                functools.partial(chunks._fit_one, job.call.procedure, job.key_impl, job.shared)
            )
        )
        return chunk.lower(*jax.tree.map(stacked, entry)).compile()

    plan = planning.within_budget(build, 1024, 1, budget, planning.count_bytes(entry))
    used = plan.program.memory_analysis()
    taken = used.temp_size_in_bytes + used.output_size_in_bytes + 2 * used.argument_size_in_bytes
    assert budget / 2.5 < taken <= budget and 1 < plan.size < 1024
