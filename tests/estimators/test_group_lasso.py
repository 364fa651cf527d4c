"""What the group Lasso owes beyond the family's tests."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxmm
from jaxmm.sklearn._regressors import MMGroupLasso
from tests import DATA, optimality
from tests.samples import WIDE, estimator, linear
from tests.support import assert_same_fit, pick

SKGLM = json.loads((DATA / "skglm.json").read_text())
TABLE = np.loadtxt(DATA / "peers.csv", delimiter=",", skiprows=1)
pytestmark = pytest.mark.parametrize("name_of_fit", ["mm_group_lasso"])


@pytest.mark.parametrize("case", SKGLM["cases"], ids=lambda case: str(case["alpha"]))
def test_skglm_is_the_limit_of_a_large_scale(name_of_fit, case):
    X, y, scale, c1 = TABLE[:, 1:], TABLE[:, 0], 1e4, 4.0
    fit = estimator(name_of_fit)(
        X, y, column_groups=SKGLM["groups"], lam=6 * len(y) * case["alpha"] / (c1 * scale) ** 2,
        scale=scale, c1=c1, init=(0, np.zeros(8)), standardize=False,
    )  # fmt: skip
    np.testing.assert_allclose(np.append(fit.intercept, fit.coef), case["coef"], atol=3e-3)
    np.testing.assert_array_equal(fit.coef == 0, np.array(case["coef"][1:]) == 0)


@pytest.mark.parametrize("seed", range(4))
def test_unequal_scattered_groups_are_selected_whole(name_of_fit, seed):
    rng, (n, p) = np.random.default_rng(seed), WIDE
    labels = rng.permutation(np.repeat(np.arange(15), np.arange(1, 16)))
    X, beta = rng.normal(size=WIDE), np.isin(labels, (3, 7)) * rng.choice([-1, 1], p)
    y = X @ beta + 0.5 * rng.normal(size=n) + 30 * (np.arange(n) < 4)
    fit = estimator(name_of_fit)(X, y, column_groups=[f"band {label}" for label in labels])
    assert fit.status == 0 and fit.outliers[:4].all() and (fit.coef[beta != 0] != 0).all()
    assert all(len({*(fit.coef[labels == label] != 0)}) == 1 for label in range(15))
    assert optimality.violation(fit, X, y, column_groups=labels) < optimality.tolerance(fit)
    assert np.linalg.norm(fit.coef - beta) < np.linalg.norm(estimator("mm_lasso")(X, y).coef - beta)


def test_groups_of_one_are_the_lasso(name_of_fit):
    X, y, _ = linear(outliers=8)
    ours, lasso = estimator(name_of_fit)(X, y, column_groups=1), estimator("mm_lasso")(X, y)
    np.testing.assert_allclose(ours.coef, lasso.coef, atol=1e-3)
    assert ours.lam == pytest.approx(lasso.lam, rel=1e-3)


def test_labels_reach_a_batch_and_a_regressor(name_of_fit):
    X, y, _ = linear((78, 7), outliers=8)
    labels = list("abacbdd")
    fit = estimator(name_of_fit)(X, y, column_groups=labels)
    np.testing.assert_array_equal(MMGroupLasso(column_groups=labels).fit(X, y).coef_, fit.coef)
    fits = jaxmm.fit_many(jaxmm.mm_group_lasso, X, [y, -y], column_groups=labels)
    assert_same_fit(pick(fits, 0), fit)


def test_bad_groups_are_refused(name_of_fit):
    X, y, _ = linear()
    for groups, message in [
        (None, "8 labels"),
        (0, "width of at least 1"),
        (2.5, "8 labels"),
        ([0, 1], "8 labels"),
        ([[0, 1, 2], [3, 4, 5, 6, 7]], "not a list of the members"),
        ([0, 0, 1, 1, np.nan, 2, 2, 2], "no label for column 4"),
        (pd.Series(range(8))[::-1], "in column_groups"),
    ]:
        with pytest.raises(ValueError, match=message):
            estimator(name_of_fit)(pd.DataFrame(X), y, column_groups=groups)
