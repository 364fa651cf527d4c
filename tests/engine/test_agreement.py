"""The final model is the one that its folds vouch for."""

from unittest import mock

import jax
import numpy as np
import pytest

import jaxmm
from benchmarks.accuracy.ablation import retraced
from jaxmm._engine import penalized
from tests import SHARED
from tests.samples import estimator, quietly, spectra


def nearly_exact(seed):
    """y is the difference of two close channels, with next to no noise, and six wrong values."""
    rng = np.random.default_rng(seed)
    bands = np.exp(-(((np.linspace(0, 1, 120) - rng.uniform(size=(12, 1))) / 0.08) ** 2))
    X = rng.uniform(size=(114, 12)) * 0.7 ** np.arange(12) @ bands
    X += 1e-3 * rng.normal(size=X.shape)
    truth = (X[:, 40] - X[:, 46]) / np.std(X[:, 40] - X[:, 46])
    y = truth + 3e-4 * rng.normal(size=114)
    y[:6] += rng.uniform(2, 5, 6)
    return X[:64], y[:64]


@pytest.mark.way("never")
def test_a_polish_that_begins_off_every_row_finds_its_way_back(monkeypatch):
    (X, y), polish = spectra(), penalized.polish
    expected = jaxmm.mm_lasso(X, y).predict(X)

    def lagging(keep_claim):
        def patch(objective, coefs, controls, signs, absorbed, vouched):
            start, vouched = coefs.at[0].add(1), vouched if keep_claim else None
            return polish(objective, start, controls, signs, absorbed, vouched)

        with retraced(lambda: mock.patch.object(penalized, "polish", patch)):
            return jax.device_get(quietly(jaxmm.mm_lasso, X, y))

    monkeypatch.setenv("JAXMM_CACHE", "off")
    assert not lagging(keep_claim=False).coef.any()
    np.testing.assert_allclose(lagging(keep_claim=True).predict(X), expected, atol=0.01)


@pytest.mark.parametrize("name_of_fit", ["s_lasso"])
@pytest.mark.parametrize("seed", range(18, 24))
def test_an_s_estimate_keeps_the_rows_that_its_folds_predict(name_of_fit, seed):
    fit = quietly(estimator(name_of_fit), *nearly_exact(seed))
    assert np.sum(~fit.outliers) >= 0.75 * np.sum(np.abs(fit.held_out_residuals) <= 3 * fit.scale)


@pytest.mark.slow
@pytest.mark.way("never")
def test_corn_with_wrong_references_is_predicted_as_well_as_is_claimed():
    path = SHARED / "more" / "corn_moisture.npz"
    if not path.exists():
        pytest.skip("needs the corn data in ../shared/data/more")
    data = np.load(path)
    model = jaxmm.calibrate(data["X"], data["spoilt"], mask=data["train"], folds=data["folds"])
    errors = (data["y"] - model.predict(data["X"]))[~data["train"]]
    assert np.sqrt(np.mean(errors**2)) < 2 * model.scale < 1e-3
