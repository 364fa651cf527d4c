"""jit, vmap, JAX's strict modes, and what can be checked of a GPU without one."""

import functools
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmm
from jaxmm import Status
from jaxmm._engine import driver
from tests.samples import CORE, FAMILY, TALL, estimator, linear, scans


def traceable(name):
    return functools.partial(getattr(jaxmm, name), **FAMILY[name])


def batch(size=4):
    samples = [linear(seed=seed, outliers=8) for seed in range(size)]
    return np.float32([s.X for s in samples]), np.float32([s.y for s in samples])


@pytest.mark.slow
@pytest.mark.parametrize("name_of_fit", [*CORE, "mm_regression"])
def test_eager_jit_and_vmap_agree_and_a_fault_spoils_one_data_set(name_of_fit):
    X, y = batch()
    expected = [estimator(name_of_fit)(X[i], y[i]) for i in range(4)]
    X[2, 5, 1] = np.nan
    fits = jax.device_get(jax.jit(jax.vmap(traceable(name_of_fit)))(X, y))
    assert fits.status.tolist() == [0, 0, Status.NONFINITE_DATA, 0]
    assert np.isnan(fits.coef[2]).all() and fits.n_iter[2] < fits.n_iter[[0, 1, 3]].min()
    for i in (0, 1, 3):
        np.testing.assert_allclose(fits.coef[i], expected[i].coef, atol=1e-3)
        np.testing.assert_allclose(fits.predict(X[0])[i], expected[i].predict(X[0]), atol=5e-3)
        np.testing.assert_array_equal(fits.coef[i] == 0, expected[i].coef == 0)


@pytest.mark.slow
def test_traced_faults_set_the_status():
    def fit(X, y, lam, weights, mask):
        return jaxmm.mm_lasso(X, y, lam=lam, penalty_weights=weights, mask=mask)

    X, y = (np.repeat(part[:1], 8, axis=0) for part in batch(1))
    lam, weights, mask = np.ones(8, "f"), np.ones((8, TALL[1]), "f"), np.ones(y.shape, bool)
    y[1, 3], lam[2], lam[3], weights[4, 0], mask[5, 3:], mask[6] = np.inf, -1, np.nan, -1, 0, 0
    X[7, :20, 0], X[7, 20:45, 1] = 1e20, 1e20
    fits = jax.device_get(jax.jit(jax.vmap(fit))(X, y, lam, weights, mask))
    assert [Status(code).name for code in fits.status] == [
        "SUCCESS",
        "NONFINITE_DATA",
        *["INVALID_ARGUMENT"] * 3,
        *["TOO_FEW_ROWS"] * 2,
        "TOO_MANY_SENTINELS",
    ]
    assert np.isfinite(fits.coef[0]).all() and np.isnan(fits.coef[1:]).all()
    assert (fits.n_iter[1:] < fits.n_iter[0]).all()


def test_new_values_of_lam_and_key_need_no_new_trace(monkeypatch):
    X, y, _ = linear()
    first = jaxmm.mm_lasso(X, y, lam=1.0, key=jax.random.key(0))
    monkeypatch.setattr(driver, "standardize", None)  # which any new trace would call
    for lam in (2, np.float64(3), jnp.asarray(4.0)):
        fit = jaxmm.mm_lasso(X + 1, y, lam=lam, key=jax.random.key(1))
        assert fit.lam == lam and fit.scale != first.scale
    with pytest.raises(TypeError, match="not callable"):
        jaxmm.mm_lasso(np.tile(X, (7, 1)), np.tile(y, 7), lam=1.0)


def test_a_call_repeats_exactly():
    X, y, _ = linear()
    chex.assert_trees_all_equal(jaxmm.mm_lasso(X, y), jaxmm.mm_lasso(X, y))


@pytest.mark.slow
@pytest.mark.parametrize("name_of_fit", FAMILY)
def test_batched_fit_lowers_for_a_gpu_under_strict_promotion(name_of_fit, float64):
    """float64 is enabled, so that a stray Python or NumPy double would show."""
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        fit = jax.jit(jax.vmap(traceable(name_of_fit)))
        module = jax.export.export(fit, platforms=["cuda"])(*batch(2)).mlir_module()
    assert "callback" not in module
    assert not re.search(r"xf64>", module)
    products = [line for line in module.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST, HIGHEST" in line for line in products)


@pytest.mark.slow
@pytest.mark.parametrize("fit", [jaxmm.mm_lasso, jaxmm.calibrate])
def test_answers_for_new_rows_have_products_in_full_precision(fit):
    def answers(model, rows):
        return model.predict(rows), model.prediction_intervals(rows), model.outside(rows)

    X, y = scans()
    module = jax.jit(answers).lower(jax.eval_shape(fit, X, y), X).as_text()
    products = [line for line in module.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST, HIGHEST" in line for line in products)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(30, 997), (997, 6)])
def test_no_array_is_square_in_the_long_side(shape):
    X, y = (jax.ShapeDtypeStruct(s, "float32") for s in (shape, shape[:1]))
    module = jax.jit(jaxmm.adaptive_mm_lasso).lower(X, y).as_text()
    assert "x997x" in module or "x998x" in module
    assert not re.search(r"99[78]x99[78]x", module)


def test_fit_makes_no_implicit_transfer_and_no_nan():
    X, y, _ = linear(outliers=8)
    on_device = jax.device_put((np.float32(X), np.float32(y)))
    with jax.transfer_guard("disallow"), jax.debug_nans(True):
        fits = jaxmm.adaptive_mm_lasso(X, y), jaxmm.adaptive_mm_lasso(*on_device)
        predictions = fits[1].predict(on_device[0])
    np.testing.assert_allclose(predictions, fits[0].predict(X), atol=5e-3)


def test_float32_input_stays_float32_when_float64_is_enabled(float64):
    X, y = batch(1)
    leaves = jax.tree.leaves(jax.eval_shape(jaxmm.adaptive_mm_lasso, X[0], y[0]))
    assert {leaf.dtype.name for leaf in leaves} == {"float32", "int32", "bool"}
