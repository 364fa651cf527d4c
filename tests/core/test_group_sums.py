"""The sums over groups that a GPU makes, run on the CPU."""

import jax
import numpy as np
import pytest

from jaxmm._core import penalties
from jaxmm._run import cache

RNG = np.random.default_rng(0)
LABELS = {
    "a single block": RNG.integers(3, size=7),
    "two full blocks": np.arange(63) // 5,
    "one group": np.zeros(1100, int),
    "groups of one": RNG.permutation(1100),
    "groups that end with the blocks": (np.arange(1100) + 1) // 64,
    "scattered and unequal": RNG.geometric(0.1, 1100),
}


def summed_in_blocks(labels, x):
    return penalties.sum_in_blocks(penalties.design_geometry(labels, False, x[0, 0, 1:]).groups, x)


@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
def test_each_member_gets_the_same_sum_of_its_own_group_alone(labels):
    rng, design = np.random.default_rng(1), np.append(-1, labels)
    sizes = 10.0 ** rng.integers(-15, 15, design.max() + 2)  # a running sum would lose the small
    x = np.float32(rng.uniform(1, 2, (2, 3, len(design))) * sizes[design])
    x[0, 1, design == labels[0]], x[1, 0, 3], x[1, 1, -1] = 0, np.inf, np.nan
    arguments = np.int32(labels), x
    found = cache.uncompiled(summed_in_blocks, (), arguments, on_disk=False)(*arguments)
    for label in np.unique(design):
        members = found[..., design == label]
        expected = x[..., design == label].sum(-1, np.float64)
        np.testing.assert_allclose(members[..., 0], expected, rtol=1e-6)
        np.testing.assert_array_equal(members, np.broadcast_to(members[..., :1], members.shape))


def test_the_derivative_of_the_sums_is_the_sums():
    labels = np.int32(LABELS["scattered and unequal"])
    x, change = np.float32(np.random.default_rng(2).uniform(1, 2, (2, 1, 1, len(labels) + 1)))

    @jax.jit
    def both(labels, x, change):
        [back] = jax.vjp(lambda x: summed_in_blocks(labels, x), x)[1](change)
        return back, penalties.design_geometry(labels, False, x[0, 0, 1:]).sum(change)

    np.testing.assert_allclose(*both(labels, x, change), rtol=1e-5)
