"""The parts of a calibration, on small problems with known answers."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

from jaxmm._calibration import krylov
from jaxmm._calibration.constants import STACKING
from jaxmm._calibration.members.kind import UNFITTED, Members
from jaxmm._calibration.samples import Trust
from jaxmm._calibration.stack import find_shares, vouched_for
from jaxmm._calibration.summary import find_bands
from tests.samples import scans

LAMS = np.array([1.0, 1e-3, 1e-6, 1e-8])


@jax.jit
def ridges(X, y, weights, scalings):
    space = krylov.bidiagonalize(X, y, weights, scalings, min(STACKING.directions, *X.shape))
    lams = jnp.asarray(LAMS, X.dtype)
    path = krylov.coordinates(krylov.triangulate(space, lams[None]))
    fitted = space.level[..., None] + jnp.einsum("kfl,kfn->fln", path, space.scores)
    return fitted, krylov.leverages(X, space, jnp.full((len(weights), 1), lams[1]))


@pytest.mark.parametrize(("n", "p", "rank"), [(40, 120, 40), (40, 120, 3), (100, 20, 20)])
def test_the_ridges_are_those_of_the_normal_equations(n, p, rank, precision):
    X, y = scans(n, p=p)
    left, values, right = np.linalg.svd(X - X.mean(axis=0), full_matrices=False)
    X, rng = left[:, :rank] * values[:rank] @ right[:rank], np.random.default_rng(0)
    weights = rng.uniform(size=(2, n)) * (np.arange(n) % 5 != [[0], [1]])
    scalings = rng.uniform(0.5, 2, (2, p))
    fitted, leverages = ridges(X, y, weights, scalings)
    for fold, w in enumerate(weights):
        Z, level = (X - np.average(X, 0, w)) * scalings[fold], np.average(y, 0, w)
        Z /= np.sqrt(np.sum(w @ Z**2))
        solved = [np.linalg.solve(Z.T * w @ Z + lam * np.eye(p), Z.T) for lam in LAMS]
        expected = [level + (w * (y - level)) @ Z @ x for x in solved]
        np.testing.assert_allclose(
            fitted[fold], expected, atol=2e4 * np.finfo(precision).eps + 1e-6
        )
        np.testing.assert_allclose(leverages[fold], np.diag(Z @ solved[1]), rtol=0.02)


def test_the_shares_solve_their_problem_on_each_folds_own_rows():
    rng = np.random.default_rng(0)
    errors = rng.standard_normal(60) + rng.standard_normal((6, 60)) * np.c_[[1, 1, 2, 3, 1e4, 1]]
    errors[5], votes = 0, rng.uniform(size=60)  # the last has failed, so its errors mean nothing
    folds = np.arange(60) < np.c_[[60, 30]]
    members = types.SimpleNamespace(errors=jnp.array(errors), status=jnp.array([0] * 5 + [6]))
    samples, trust = types.SimpleNamespace(folds=folds), types.SimpleNamespace(votes=votes)
    found = np.asarray(find_shares(members, samples, trust))
    for shares, weights in zip(found, votes * folds, strict=True):
        gram = errors[:4] * weights @ errors[:4].T
        gram += STACKING.prior_rows / weights.sum() * np.diag(np.diag(gram))
        best = minimize(
            lambda a, gram=gram: a @ gram @ a,
            np.full(4, 0.25),
            bounds=[(0, 1)] * 4,
            constraints={"type": "eq", "fun": lambda a: a.sum() - 1},
        )
        np.testing.assert_allclose(shares[:4], best.x, atol=0.005)
        assert not shares[4:].any()


def test_bands_are_the_peaks_with_the_largest_first():
    importance = np.zeros(100)
    importance[10:20], importance[60:90] = 0.04, 0.02
    assert find_bands(importance, 5) == [slice(60, 90), slice(10, 20)]
    assert find_bands(np.array([0.5, 0.4, 0, 0.1]), 1) == [slice(0, 1), slice(1, 2)]
    assert find_bands(np.zeros(9), 7) == []


def test_a_far_worse_member_gets_no_share_although_it_would_cancel_some_error():
    best = np.random.default_rng(0).standard_normal(60)
    members = types.SimpleNamespace(errors=jnp.array([best, -40 * best]), status=jnp.zeros(2, int))
    samples = types.SimpleNamespace(folds=np.ones((1, 60), bool))
    assert find_shares(members, samples, types.SimpleNamespace(votes=np.ones(60)))[0, 1] == 0


def test_a_member_that_is_no_kin_of_its_folds_is_taken_out():
    y, noise = np.random.default_rng(0).standard_normal((2, 60))
    members = Members(*[jnp.zeros(2, int)] * len(Members._fields))
    members = members._replace(errors=0.01 * jnp.array([noise, noise]))
    problem = types.SimpleNamespace(floor=1e-5)
    samples = types.SimpleNamespace(y=y, first=types.SimpleNamespace(problem=problem))
    found = vouched_for(members, jnp.array([y, 0 * y]), samples, Trust(*jnp.ones((2, 60))))
    assert found.status.tolist() == [0, UNFITTED]
