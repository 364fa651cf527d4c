"""Properties that hold for any data: status 0 means optimal, and the fit is equivariant."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxmm import Status
from tests import optimality
from tests.samples import CORE, TALL, WIDE, estimator, quietly

seeded = settings(max_examples=25, deadline=None, derandomize=True, database=None)
COLUMNS = {
    "normal": lambda rng, shape: rng.standard_normal(shape),
    "heavy": lambda rng, shape: rng.standard_t(2, shape),
    "counts": lambda rng, shape: rng.poisson(0.3, shape).astype(float),
    "skewed": lambda rng, shape: rng.lognormal(0, 1.5, shape),
    "smooth": lambda rng, shape: rng.standard_normal(shape).cumsum(axis=1).cumsum(axis=1),
}


@st.composite
def data_sets(draw, shapes=(TALL, WIDE)):
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    n, p = shape = draw(st.sampled_from(shapes))
    X = COLUMNS[draw(st.sampled_from(list(COLUMNS)))](rng, shape)
    beta = rng.standard_normal(p) * (rng.permutation(p) < draw(st.integers(0, 6))) / X.std(axis=0)
    y = X @ beta + draw(st.sampled_from([0.05, 1, 10])) * rng.standard_t(3, n)
    y[: draw(st.integers(0, n // 5))] += draw(st.sampled_from([5, -100, 1e9]))
    return X, y, np.arange(n) < draw(st.integers(n // 2, n))


@pytest.mark.parametrize("name_of_fit", CORE)
@seeded
@given(data=data_sets())
def test_success_means_a_finite_and_optimal_fit(name_of_fit, data):
    X, y, mask = data
    fit = quietly(estimator(name_of_fit), X, y, mask=mask)
    assert fit.status == Status.SUCCESS
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(fit))
    assert optimality.violation(fit, X, y) < optimality.tolerance(fit)


@pytest.mark.parametrize("name_of_fit", CORE)
@seeded
@given(data=data_sets([TALL]), unit=st.sampled_from([1e-9, -3.0, 1e9]), shift=st.floats(-99, 99))
def test_fit_is_equivariant(name_of_fit, data, unit, shift):
    X, y, mask = data
    with jax.enable_x64(True):
        fit = estimator(name_of_fit)(X, y, mask=mask)
        moved = estimator(name_of_fit)((X[:, ::-1] + shift) / unit, (y - shift) * unit, mask=mask)
    change = (moved.coef[::-1] / unit**2 - fit.coef) * fit.column_scales
    assert np.abs(change).max() < 1e-4 * fit.scale
