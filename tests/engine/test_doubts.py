"""Doubts reach the user by every way in. These are planted, not raised by the search."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmm
from jaxmm import Doubt
from jaxmm._estimators import calling
from jaxmm.sklearn._regressors import MMLasso
from tests.support import assert_identical, draw, pick, screen

X, y = draw(4)
BOTH = Doubt.RIVAL_FIT | Doubt.LAM_AT_EDGE


def doubting(X, y, *, lam=0.0):
    """`lam` says which doubts to raise."""
    return dataclasses.replace(screen(X, y), doubts=jnp.asarray(lam).astype(jnp.int32))


@pytest.fixture
def planted(monkeypatch):
    with_names = calling.with_names
    monkeypatch.setattr(
        calling,
        "with_names",
        lambda *given: dataclasses.replace(with_names(*given), doubts=jnp.int32(BOTH)),
    )


def test_each_doubt_has_a_sentence_of_its_own():
    assert len({doubt.message for doubt in Doubt}) == len(Doubt)
    assert BOTH.message == f"{Doubt.RIVAL_FIT.message} {Doubt.LAM_AT_EDGE.message}"
    assert Doubt(0).message == ""


def test_an_estimator_returns_an_integer():
    doubts = jax.eval_shape(jaxmm.mm_lasso, X[0], y[0]).doubts
    assert (doubts.shape, doubts.dtype) == ((), np.int32)


def test_an_eager_call_and_a_regressor_warn_once_at_the_users_line(planted):
    model = MMLasso()
    assert not hasattr(model, "doubts_")
    for call in (jaxmm.mm_lasso, model.fit):
        with pytest.warns(jaxmm.FitWarning) as caught:
            call(X[0], y[0])
        [warning] = caught
        assert warning.filename == __file__
        assert all(doubt.message in str(warning.message) for doubt in BOTH)
    assert model.doubts_ is BOTH


def test_summary_and_repr_show_them():
    fit = doubting(X[0], y[0], lam=int(BOTH))
    assert repr(fit).endswith("doubts: RIVAL_FIT, LAM_AT_EDGE")
    assert all(doubt.message in " ".join(fit.summary().split()) for doubt in BOTH)
    assert "doubts" not in doubting(X[0], y[0]).summary()


def test_fit_many_sums_them_up_and_files_keep_them(tmp_path):
    spoilt, flags = X.copy(), [int(BOTH), 0, 0, int(Doubt.RIVAL_FIT)]
    spoilt[1, 0, 0] = np.nan
    with pytest.warns(jaxmm.FitWarning) as caught:
        fits = jaxmm.fit_many(doubting, spoilt, y, each={"lam": flags})
    [warning] = caught
    for phrase in ("3 of 4", "RIVAL_FIT, doubted (0, 3)", "LAM_AT_EDGE, doubted (0)", "no fit (1)"):
        assert phrase in str(warning.message)
    assert fits.doubts.tolist() == flags
    assert "doubts: 2 RIVAL_FIT, 1 LAM_AT_EDGE" in repr(fits)
    assert "doubts" not in repr(pick(fits, 2))
    jaxmm.save(tmp_path / "fits.npz", fits)
    assert_identical(jaxmm.load(tmp_path / "fits.npz"), fits)
    assert_identical(pickle.loads(pickle.dumps(fits)), fits)
