"""A batch that is spread over devices gets the same fits, and the devices do not talk."""

import re

import jax
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec

import jaxmm
from tests.support import BETA, assert_same_fit, draw, pick

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(jax.device_count() < 2, reason="needs two devices"),
]

X, y = draw(4)
SPLIT = PartitionSpec("data_sets")
COLLECTIVES = re.compile("all-reduce|all-gather|all-to-all|collective-|reduce-scatter")
# Later releases refuse a shard_map inside one that has taken every axis.
CAN_CHECK = jax.__version_info__ < (0, 11)


@pytest.fixture
def mesh():
    return jax.make_mesh((2,), ("data_sets",), devices=jax.devices()[:2])


def spread(mesh, *arrays):
    return jax.device_put(arrays, NamedSharding(mesh, SPLIT))


def by_shard(function, mesh, **keywords):
    return jax.shard_map(function, mesh=mesh, in_specs=SPLIT, out_specs=SPLIT, **keywords)


@pytest.mark.parametrize("way", ["vmap", "shard_map"])
def test_a_sharded_batch_gets_the_single_fits_without_communication(mesh, way):
    batch, arguments = jax.vmap(jaxmm.mm_lasso), spread(mesh, X, y)
    batch = by_shard(batch, mesh, check_vma=CAN_CHECK) if way == "shard_map" else batch
    compiled = jax.jit(batch).lower(*arguments).compile()
    assert not COLLECTIVES.search(compiled.as_text())
    fits = compiled(*arguments)
    assert fits.coef.sharding.shard_shape(fits.coef.shape) == (2, 5)
    for i in range(4):
        assert_same_fit(pick(jax.device_get(fits), i), jaxmm.mm_lasso(X[i], y[i]))


@pytest.mark.parametrize("name_of_fit", ["adaptive_mm_lasso", "mm_regression", "sparse_lts"])
def test_one_x_with_sharded_responses_lowers_under_a_mesh(mesh, name_of_fit):
    batch = jax.jit(jax.vmap(getattr(jaxmm, name_of_fit), (None, 0)))
    with jax.set_mesh(mesh):
        lowered = batch.lower(X[0], *spread(mesh, y))
    assert lowered.out_info.coef.sharding.spec[0] == "data_sets"


def test_a_sharded_batch_has_the_right_gradient_or_says_how_to_get_it(mesh):
    def slope(X, y):
        return jaxmm.mm_lasso(X, y, lam=1.0, scale=0.5, init=(0.0, BETA)).coef[0]

    def gradient(batch, X, y):
        return jax.jit(jax.grad(lambda y, X: batch(X, y).sum()))(y, X)

    batch, expected = jax.vmap(slope), gradient(jax.vmap(slope), X, y)
    with jax.set_mesh(mesh):
        sharded = gradient(by_shard(batch, mesh, check_vma=False), *spread(mesh, X, y))
        np.testing.assert_allclose(sharded, expected, atol=1e-4)
        np.testing.assert_allclose(gradient(slope, X[0], y[0]), expected[0], atol=1e-4)
        with pytest.raises((NotImplementedError, ValueError), match="check_vma=False"):
            gradient(by_shard(batch, mesh), *spread(mesh, X, y))
