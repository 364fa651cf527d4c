"""`positive=True`: no coefficient is negative, and the fit is optimal at the bound."""

import numpy as np
import pytest
from scipy.optimize import nnls

import jaxmm
from tests import optimality
from tests.samples import FAMILY, WIDE, error, estimator, linear, quietly, spectra


def optimal(name, X, y):
    fit = quietly(estimator(name), X, y, positive=True)
    assert fit.status == 0 and (fit.path.coefs >= 0).all() and not np.signbit(fit.coef).any()
    for stage, keywords in ((fit, FAMILY[name]), (fit.pilot, {})):
        if stage is not None:
            violation = optimality.violation(stage, X, y, positive=True, **keywords)
            assert violation < optimality.tolerance(fit)
    return fit


@pytest.mark.parametrize("name_of_fit", ["adaptive_mm_bridge", "mm_ridge", "mm_group_lasso"])
@pytest.mark.parametrize("seed", range(3))
def test_wide_and_collinear_fits_are_optimal_at_the_bound(name_of_fit, seed):
    X, y, beta = linear(WIDE, seed, outliers=5)
    assert optimal(name_of_fit, X, y).coef[1] == 0  # whose true coefficient is negative
    fit = optimal(name_of_fit, X * np.where(beta < 0, -1, 1), y)
    assert (fit.coef[:3] > 0).all() and fit.outliers[:5].all()
    X, y = spectra(seed=seed)
    y[:4] += 50  # these bands overlap, so without negative coefficients the error is large
    assert optimal(name_of_fit, X, y).outliers[:4].all()


@pytest.mark.parametrize("name_of_fit", ["mm_regression"])
def test_unmixing_resists_outliers_and_tends_to_least_squares(name_of_fit):
    X, y, beta = linear(outliers=8)
    sample = linear(outliers=8)._replace(X=X * np.where(beta < 0, -1, 1), beta=np.abs(beta))
    fit = optimal(name_of_fit, sample.X, y)
    assert error(fit, sample) < 0.35 and (fit.coef == 0).any() and fit.outliers[:8].all()
    assert not fit.standard_errors[fit.coef == 0].any()

    limit = estimator(name_of_fit)(X, y, positive=True, c1=1e4)
    expected, _ = nnls(X - X.mean(axis=0), y - y.mean())
    np.testing.assert_allclose(limit.coef, expected, atol=1e-4)
    np.testing.assert_array_equal(limit.coef == 0, expected == 0)


def test_the_flag_must_be_one():
    with pytest.raises(ValueError, match="positive must be True or False"):
        jaxmm.mm_lasso(*linear()[:2], positive="yes")
