"""The bridge penalty against brute force."""

import jax
import numpy as np
import pytest

import jaxmm
from jaxmm._core.penalties import Bridge, Geometry, bridge
from tests import optimality


@pytest.mark.parametrize("q", [0.1, 0.5, 0.9, 1.1, 1.5, 3.0])
def test_proximal_step_is_the_global_minimum(q, precision):
    m, step = (x.ravel().astype(precision) for x in np.meshgrid(np.linspace(0, 5, 41), [0, 0.1, 2]))
    penalty = bridge(np.ones_like(m), np.ones(len(m), bool), Geometry(), q)
    found = np.asarray(jax.jit(Bridge.prox)(penalty, m, step), float)

    def objective(x):
        return (x - m) ** 2 / 2 + step * x**q

    grid = np.linspace(0, 5, 50001)[:, None]
    best = grid[np.argmin(objective(grid), axis=0), 0]
    assert (objective(found) <= objective(best) + 1e-6).all()
    np.testing.assert_allclose(found, best, atol=2e-4)
    if q < 1:
        np.testing.assert_array_equal(found == 0, best == 0)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("lam", [0.5, 3.0, 8.0, 40.0])
def test_two_column_fit_is_the_global_minimum(lam, seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((40, 2)) @ [[1, 0.6], [0, 0.8]]
    y = X @ [2.0, 0.5] + rng.standard_normal(40)
    y[:4] += 15
    fit = jaxmm.mm_bridge(
        X, y, q=0.5, lam=lam, scale=1.0, c1=3.44, standardize=False, fit_intercept=False
    )

    def objective(coefs):
        loss = optimality.rho(y - coefs @ X.T, 3.44).sum(axis=-1)
        return loss + lam * np.sqrt(np.abs(coefs)).sum(axis=-1)

    axis = np.arange(-100, 351) / 100
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    best, found = grid[np.argmin(objective(grid))], np.asarray(fit.coef, float)
    assert fit.status == 0 and objective(found) <= objective(best) + 1e-4
    np.testing.assert_array_equal(found == 0, best == 0)
