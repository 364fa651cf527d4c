"""Agreement with the authors' R package mmlasso and with robustbase's lmrob."""

import json

import numpy as np
import pytest

import jaxmm
from tests import DATA, optimality

REFERENCE = json.loads((DATA / "reference.json").read_text())


@pytest.mark.parametrize("index", range(3))
@pytest.mark.parametrize("shape", ["tall", "wide"])
def test_fixed_lambda_solutions_match_mmlasso(shape, index, precision):
    case = REFERENCE["fixed_lambda"][shape]
    solution, start = case["solutions"][index], case["start"]
    table = np.loadtxt(DATA / case["file"], delimiter=",", skiprows=1)
    X, y = table[:, 1:], table[:, 0]
    given = {"scale": case["scale"], "c1": case["c1"], "init": (start[0], start[1:])}
    fit = jaxmm.mm_lasso(X, y, lam=solution["lambda"], standardize=False, **given)

    assert fit.status == 0 and fit.coef.dtype == precision
    found = np.append(fit.intercept, fit.coef)
    np.testing.assert_allclose(found, solution["coef"], atol=1e-7 if precision == "f8" else 1e-4)
    np.testing.assert_array_equal(found != 0, np.array(solution["coef"]) != 0)
    loss = optimality.rho((y - fit.predict(X)) / case["scale"], case["c1"]).sum()
    objective = loss + solution["lambda"] * np.abs(found[1:]).sum()
    assert objective == pytest.approx(solution["objective"], rel=1e-5)


@pytest.mark.parametrize("name", REFERENCE["unpenalized"])
def test_unpenalised_fits_match_lmrob(name, shared_table):
    case, table = REFERENCE["unpenalized"][name], shared_table(name)
    y = table.pop(case["response"])
    X = np.column_stack(list(table.values()))
    fit = jaxmm.mm_regression(X, y)

    assert fit.status == 0
    assert float(fit.scale) == pytest.approx(case["scale"], rel=1e-3)
    for found, (intercept, *coef) in ((fit.pilot, case["s_coef"]), (fit, case["mm_coef"])):
        assert np.abs(found.predict(X) - intercept - X @ coef).max() < 0.02 * case["scale"]
    assert np.flatnonzero(fit.weights == 0).tolist() == case["zero_weight_rows"]
