"""A new kind of member needs its own file and a line in `KINDS`, even if it is not linear."""

import pickle
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import Array
from jaxtyping import Float

import jaxmm
from jaxmm._calibration import members
from jaxmm._calibration.members.kind import Kind, Members
from jaxmm._calibration.stack import inflations
from jaxmm._core.arrays import dot
from jaxmm._run import cache
from tests.samples import quietly
from tests.support import assert_identical

pytestmark = pytest.mark.way("never")


class Squares(NamedTuple):
    """Least squares on a constant and the squares of the columns."""

    level: Float[Array, ""]
    coef: Float[Array, "p"]

    @classmethod
    def fit(cls, samples, weights):
        Z = jnp.column_stack([jnp.ones_like(weights), samples.spectra[0] ** 2])
        found = jnp.linalg.solve(dot(Z.T * weights[None], Z), dot(weights * samples.y, Z))
        return cls(found[0], found[1:])

    @classmethod
    def learn(cls, samples, member):
        return cls.fit(samples, member.weights * samples.counts)

    def of(self, xp, spectra):
        return self.level + spectra**2 @ self.coef


class Parabola(Kind):
    name, curve = "parabola", Squares

    def fit(self, plan, arguments, samples, trust, others):
        def errors_of(rows):
            found = Squares.fit(samples, jnp.where(rows, trust.weights * samples.counts, 0))
            return samples.y - found.of(jnp, samples.spectra[0])

        errors = jnp.sum(jnp.where(samples.held_out, jax.lax.map(errors_of, samples.folds), 0), 0)
        blank = jax.tree.map(lambda x: jnp.zeros_like(x[:1]), others)
        ones = jnp.ones_like(blank.coef)
        return blank._replace(errors=errors[None], weights=trust.weights[None], column_scales=ones)


def bowl(seed):
    """y is a parabola in a column whose unit is not that of the others."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (96, 3))
    X -= np.median(X, axis=0)
    return X * [1, 1000, 1] + 50, 300 + 10 * X[:, 1] ** 2 + 0.1 * rng.normal(size=96)


@pytest.fixture(scope="module")
def model():
    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setattr(members, "KINDS", [*members.KINDS, Parabola()])
        monkeypatch.setattr(cache, "_translated", cache._find)  # programs with other members
        monkeypatch.setenv("JAXMM_CACHE", "off")
        monkeypatch.setenv("JAXMM_COMPILE", "never")
        yield quietly(jaxmm.calibrate, *bowl(0))


def test_the_stack_gives_it_the_share_that_it_earns(model):
    (X, y), (X_new, y_new) = bowl(0), bowl(1)
    assert model.estimators[-1] == "parabola" and model.shares[-1] > 0.9
    assert np.std(y_new - model.predict(X_new)) < 0.15 * np.std(y_new)
    np.testing.assert_allclose(y - model.predict(X), model.residuals, atol=1e-3)
    assert "parabola" in model.summary()


def test_every_way_to_predict_and_to_keep_it_agrees(model, tmp_path):
    X = bowl(1)[0]
    expected = model.predict(X)
    np.testing.assert_allclose(model.predict(jax.device_put(np.float32(X))), expected, atol=1e-3)
    np.testing.assert_allclose(model.prediction_intervals(X).mean(axis=1), expected)
    batch = jax.tree.map(lambda x: np.stack([x, x]), model)
    for kept in (model, batch):
        jaxmm.save(tmp_path / "model.npz", kept)
        for again in (jaxmm.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(kept))):
            assert_identical(again, kept)
            np.testing.assert_array_equal(np.atleast_2d(again.predict(X))[-1], expected)


def test_a_member_without_leverages_takes_those_of_one_on_its_pretreatment():
    found = Members(*[None] * len(Members._fields))._replace(
        choice=jnp.array([0, 0, 1, 1, 1]), inflation=jnp.array([[0.0], [2], [3], [4], [0]])
    )
    assert inflations(found)[:, 0].tolist() == [2, 2, 3, 4, 3]
