"""Each distinct program is compiled once, and gives what the evaluator does.

The quick tests check the evaluator's answers. These carry that over to XLA, and to the code that a
GPU runs. `pytest --exhaustive` repeats every quick test compiled.
"""

import dataclasses
import inspect
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxmm
from jaxmm import Options
from jaxmm._estimators.calling import check_of
from jaxmm._records.request import Arguments, Settings
from tests import lockstep, optimality
from tests.samples import FAMILY, NOISE, TALL, WIDE, error, linear, quietly, scans

N, P = TALL
ROWS = np.arange(N)
BY_ROW = {"sample_weight": 1 + ROWS % 3, "noise": 1 + ROWS % 2 / 4, "groups": ROWS // 2}
START = {"lam": 1.0, "scale": NOISE, "init": (1.0, linear().beta), "c1": 4.0}
PLAIN = {"standardize": False, "fit_intercept": False, "penalty_weights": 1 + np.arange(P) % 2}
OTHER = Options(rho="lqq", rank_by="objective", n_starts=50)
# The estimator, the shape of X, and the keywords.
CALLS = {name: (name, TALL, FAMILY[name]) for name in FAMILY} | {
    "wide": ("mm_lasso", WIDE, {"rule": "bic"}),
    "wide and dense": ("mm_elastic_net", WIDE, {}),
    "working set": ("mm_lasso", (50, 2100), {}),
    "sampled starts": ("mm_lasso", (2200, 8), {}),
    "by row": ("mm_lasso", TALL, BY_ROW | {"rule": "1se", "repeats": 2, "key": jax.random.key(1)}),
    "grid": ("mm_lasso", TALL, PLAIN | {"lam": [3.0, 1.0], "folds": ROWS % 4}),
    "given start": ("mm_lasso", TALL, START | {"options": OTHER}),
    "paper": ("mm_lasso", TALL, {"options": Options.paper(), "positive": True}),
}


def both_ways(monkeypatch, function, *data, in_lockstep=False, **keywords):
    monkeypatch.setenv("JAXMM_COMPILE", "never")
    evaluated = quietly(function, *data, **keywords)
    monkeypatch.setenv("JAXMM_COMPILE", "always")
    if in_lockstep:
        lockstep.force(monkeypatch)
    compiled = quietly(function, *data, **keywords)
    types = [jax.tree.map(jax.typeof, x) for x in (compiled, evaluated)]
    assert [*map(jax.tree.flatten, types[:1])] == [*map(jax.tree.flatten, types[1:])]
    return jax.device_get((compiled, evaluated))


def assert_alike(found, expected, X):
    """Rounding may tip the choice between two λ, which moves a fit by far less than its noise."""
    assert (found.status, found.doubts) == (expected.status, expected.doubts)
    assert np.sum(found.outliers != expected.outliers) <= 1
    assert np.median(np.abs(found.predict(X) - expected.predict(X))) < 0.1 * expected.scale
    np.testing.assert_allclose(found.scale, expected.scale, rtol=0.05)


def test_the_calls_vary_every_setting_and_give_every_argument():
    """So that a new keyword cannot go uncompiled."""
    calls = [
        check_of(getattr(jaxmm, name))(*linear(shape)[:2], **keywords)
        for name, shape, keywords in CALLS.values()
    ]
    for field in dataclasses.fields(Settings):
        assert len({getattr(x.procedure.settings, field.name) for x in calls}) > 1, field.name
    for name in Arguments._fields:
        assert any(getattr(x.arguments, name) is not None for x in calls), name


@pytest.mark.slow
@pytest.mark.parametrize("name_of_fit", CALLS)
def test_a_fit(name_of_fit, monkeypatch):
    name, shape, keywords = CALLS[name_of_fit]
    X, y, _ = linear(shape, outliers=5)
    found, expected = both_ways(monkeypatch, getattr(jaxmm, name), X, y, **keywords)
    assert_alike(found, expected, X)
    if name_of_fit in FAMILY:
        assert optimality.violation(found, X, y, **keywords) < optimality.tolerance(found)


@pytest.mark.slow
def test_a_fit_in_float64(float64, monkeypatch):
    X, y, _ = linear(outliers=5)
    found, expected = both_ways(monkeypatch, jaxmm.mm_lasso, X, y)
    np.testing.assert_allclose(found.coef, expected.coef, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name_of_fit", "shape"),
    [("adaptive_mm_lasso", WIDE), ("s_ridge", TALL), ("mm_group_lasso", TALL)],
)
def test_a_fit_in_lockstep_is_robust_and_blind_to_masked_rows(name_of_fit, shape, monkeypatch):
    sample, mask = linear(shape, outliers=5), np.arange(shape[0]) % 10 != 7
    (X, y, _), keywords = sample, FAMILY[name_of_fit]
    X[~mask] = np.nan
    function = getattr(jaxmm, name_of_fit)
    found, expected = both_ways(
        monkeypatch, function, X, y, in_lockstep=True, mask=mask, **keywords
    )
    assert_alike(found, expected, X[mask])
    assert optimality.violation(found, X, y, **keywords) < optimality.tolerance(found)
    assert found.outliers[:5].all() and error(found, sample) < 0.8


def test_lockstep_reaches_the_batches_inside_a_calibration(monkeypatch):
    callers = set()

    def as_on_a_gpu(*operands, cpu, default):
        callers.add(inspect.stack(0)[2].filename)
        return default(*operands)

    monkeypatch.setattr(lockstep, "as_on_a_gpu", as_on_a_gpu)
    lockstep.force(monkeypatch)
    call = check_of(jaxmm.calibrate)(*linear((32, 5))[:2])
    jax.eval_shape(call.procedure.whole, call.arguments)
    assert {"ridge.py", "stepwise.py"} <= {Path(x).name for x in callers}


@pytest.mark.slow
@pytest.mark.parametrize("in_lockstep", [False, True])
def test_a_calibration(in_lockstep, monkeypatch):
    X, y = scans()
    y[:4] += 5
    found, expected = both_ways(monkeypatch, jaxmm.calibrate, X, y, in_lockstep=in_lockstep)
    assert_alike(found, expected, X)


@pytest.mark.slow
def test_a_cleaner(monkeypatch):
    X = scans()[0]
    X[3, 4], X[5, 60] = np.nan, 99
    found, expected = both_ways(monkeypatch, jaxmm.clean_cells, X)
    np.testing.assert_array_equal(found.flagged, expected.flagged)
    np.testing.assert_allclose(found.values, expected.values, atol=0.01)


@pytest.mark.slow
def test_the_state_of_a_calibration_stays_on_the_device(monkeypatch):
    """The arguments go there once, and each later stage finds all that it takes there."""
    put, sent = jax.device_put, []

    def counting(tree, *others):
        sent.append(sum(x.nbytes for x in jax.tree.leaves(tree) if isinstance(x, np.ndarray)))
        return put(tree, *others)

    monkeypatch.setattr(jax, "device_put", counting)
    X, y = scans()
    model = jaxmm.calibrate(X, y, options=Options(compile=True))
    assert sum(sent) < 1.2 * np.float32(X).nbytes + sum(x.nbytes for x in jax.tree.leaves(model))
