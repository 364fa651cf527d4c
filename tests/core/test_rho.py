"""The ρ functions, their computed constants, and the fits that use them."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxmm
from jaxmm._core.rho import BISQUARE, FAMILIES
from tests import DATA, optimality
from tests.samples import WIDE, error, estimator, linear

LMROB = json.loads((DATA / "lmrob.json").read_text())
TABLE = np.loadtxt(DATA / "peers.csv", delimiter=",", skiprows=1)
OTHERS = [name for name in FAMILIES if name != "bisquare"]


def hampel_psi(t, c):
    height = 1.5 * (3.5 + 8 - 1.5) / 2
    return np.sign(t) * np.interp(np.abs(t) / c, [0, 1.5, 3.5, 8], [0, 1.5, 1.5, 0]) / (c * height)


def test_bisquare_constants_are_the_published_ones():
    assert BISQUARE.for_breakdown(0.5) == pytest.approx(1.547645, abs=1e-6)
    assert BISQUARE.for_breakdown(0.25) == pytest.approx(2.937015, abs=1e-6)
    assert BISQUARE.for_efficiency(0.85) == pytest.approx(3.443689, abs=2e-6)
    assert BISQUARE.for_efficiency(0.95) == pytest.approx(4.685061, abs=1e-5)


@pytest.mark.parametrize("name", OTHERS)
def test_shapes_and_constants_are_robustbases(name, float64):
    family, theirs = FAMILIES[name], LMROB[name]
    assert family.for_breakdown(0.5) == pytest.approx(theirs["c_breakdown"], rel=3e-4)
    assert family.for_efficiency(0.95) == pytest.approx(theirs["c_efficiency"], rel=3e-4)
    t, c = jnp.array(LMROB["t"]), theirs["c_efficiency"]
    np.testing.assert_allclose(family.rho(t, c), theirs["rho"], atol=1e-6)
    np.testing.assert_allclose(family.weight(t, c), theirs["weight"], atol=1e-6)


@pytest.mark.parametrize("breakdown", [0.01, 0.1, 0.4])
def test_constant_gives_its_breakdown_point(breakdown):
    c = BISQUARE.for_breakdown(breakdown)
    mean, _ = integrate.quad(lambda z: optimality.rho(z, c) * stats.norm.pdf(z), -20, 20, limit=200)
    assert mean == pytest.approx(breakdown, rel=1e-6)


@pytest.mark.parametrize("efficiency", [0.5, 0.8, 0.99])
def test_constant_gives_its_efficiency(efficiency):
    z = np.linspace(-12, 12, 200_001)
    psi, mass = hampel_psi(z, FAMILIES["hampel"].for_efficiency(efficiency)), stats.norm.pdf(z)
    found = np.average(z * psi, weights=mass) ** 2 / np.average(psi**2, weights=mass)
    assert found == pytest.approx(efficiency, rel=1e-6)


@pytest.mark.parametrize("name", FAMILIES)
def test_psi_and_curvature_are_the_derivatives_of_rho(name, float64):
    family, c = FAMILIES[name], 3.0
    t = jnp.append(jnp.linspace(-1.2, 1.2, 40) * c * family.rejection_point, 1e300)

    @jax.jit
    def both_ways(t):
        slope, bend = (jax.vmap(jax.grad(f), (0, None))(t, c) for f in (family.rho, family.psi))
        return (family.psi(t, c), slope), (
            family.peak_curvature * family.curvature(t, c) / c**2,
            bend,
        )

    for ours, derivative in both_ways(t):
        np.testing.assert_allclose(ours, derivative, atol=1e-12)
    np.testing.assert_allclose(BISQUARE.rho(t, c), optimality.rho(np.asarray(t), c), atol=1e-14)


@pytest.mark.parametrize("name", OTHERS)
def test_mm_regression_is_lmrob_with_the_same_psi(name):
    theirs, options = LMROB[name], jaxmm.Options(rho=name)
    fit = jaxmm.mm_regression(TABLE[:, 1:], TABLE[:, 0], c1=theirs["c_efficiency"], options=options)
    assert fit.scale == pytest.approx(theirs["scale"], rel=1e-3)
    np.testing.assert_allclose(np.append(fit.intercept, fit.coef), theirs["coef"], atol=1e-3)
    np.testing.assert_allclose(fit.weights, theirs["weights"], atol=3e-3)


def test_a_tuned_fit_is_optimal_robust_and_equivariant():
    def fit(X, y):
        return estimator("mm_lasso")(X, y, options=jaxmm.Options(rho="hampel"))

    for seed, distance in enumerate([30, 500, 1e6]):
        sample = X, y, _ = linear(WIDE, seed)
        X[:7, :10], y[:7] = X[:7, :10] - distance / 5, distance
        found = fit(X, y)
        assert found.status == 0 and found.outliers[:7].all() and error(found, sample) < 0.8
        assert found.c1 == pytest.approx(FAMILIES["hampel"].for_efficiency(0.9))
        assert optimality.violation(found, X, y, score=hampel_psi) < optimality.tolerance(found)
        np.testing.assert_allclose(fit(4 * X, 8 * y).coef, 2 * found.coef, atol=1e-3)


def test_an_unknown_rho_is_refused():
    with pytest.raises(ValueError, match=r"Options.rho must be one of .*'lqq'"):
        jaxmm.Options(rho="huber")
