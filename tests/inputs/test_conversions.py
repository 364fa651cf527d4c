"""The conversions of λ in docs/migrating.md, against what the other packages return.

tests/data/peers.R made the R packages' numbers.
"""

import json

import numpy as np
import pytest
from sklearn.linear_model import Lasso

import jaxmm
from tests import DATA

PEERS = json.loads((DATA / "peers.json").read_text())
TABLE = np.loadtxt(DATA / "peers.csv", delimiter=",", skiprows=1)
X, y, n = TABLE[:, 1:], TABLE[:, 0], len(TABLE)
SCALE, C1 = PEERS["scale"], PEERS["c1"]
# The losses are not convex, so both sides start from the same point.
START = {"init": (PEERS["start"][0], PEERS["start"][1:]), "standardize": False}


def cases(peer):
    return pytest.mark.parametrize("case", PEERS[peer], ids=lambda case: str(case["lambda"]))


def assert_same(fit, expected, atol=1e-3):
    found = np.append(fit.intercept, fit.coef)
    np.testing.assert_allclose(found, expected, atol=atol)
    np.testing.assert_array_equal(found != 0, np.array(expected) != 0)


@cases("mmlasso")
def test_mmlasso(case):
    lam = 3 * n * case["lambda"] / (C1 * SCALE) ** 2
    assert_same(jaxmm.mm_lasso(X, y, lam=lam, scale=SCALE, c1=C1, **START), case["coef"])


@cases("pense")
def test_pense(case):
    alpha = case["alpha"]
    lam, l1_ratio = n * (1 + alpha) * case["lambda"], 2 * alpha / (1 + alpha)
    assert_same(jaxmm.s_elastic_net(X, y, lam=lam, l1_ratio=l1_ratio, **START), case["coef"])


@cases("regmest")
def test_regmest(case):
    alpha = case["alpha"]
    lam, l1_ratio = 3 * n * (1 + alpha) * case["lambda"] / C1**2, 2 * alpha / (1 + alpha)
    fit = jaxmm.mm_elastic_net(X, y, lam=lam, l1_ratio=l1_ratio, scale=SCALE, c1=C1, **START)
    assert_same(fit, case["coef"])


@cases("sparseLTS")
def test_raw_sparse_lts_from_its_own_starts(case):
    raw = jaxmm.sparse_lts(X, y, lam=case["lambda"], standardize=False).pilot
    h = int(0.75 * (n + 1))
    squares = np.sort((y - raw.predict(X)) ** 2)
    objective = squares[:h].sum() + h * case["lambda"] * np.abs(raw.coef).sum()
    assert objective <= case["objective"] * (1 + 1e-4)
    assert_same(raw, case["raw_coef"])
    assert raw.scale == pytest.approx(case["raw_scale"], rel=1e-3)


@cases("sparseLTS")
def test_reweighted_sparse_lts(case):
    fit = jaxmm.sparse_lts(X, y, lam=case["lambda"], standardize=False)
    np.testing.assert_array_equal(fit.weights, case["raw_weights"])
    assert_same(fit, case["coef"])
    kept = sum(case["raw_weights"])  # robustHD divides by one less
    assert fit.scale * np.sqrt(kept / (kept - 1)) == pytest.approx(case["scale"], rel=1e-3)


@pytest.mark.parametrize("alpha", [0.3, 1.0])
def test_lasso_is_the_limit_of_a_large_c1(alpha):
    lasso, c1 = Lasso(alpha, tol=1e-10).fit(X, y), 1000.0
    lam = 6 * n * alpha / (c1 * SCALE) ** 2
    fit = jaxmm.mm_lasso(X, y, lam=lam, scale=SCALE, c1=c1, **START)
    assert_same(fit, np.append(lasso.intercept_, lasso.coef_), atol=3e-3)
