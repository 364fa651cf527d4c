"""The rows' weights, from errors whose sizes are known."""

import types

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

from jaxmm._calibration import trust
from jaxmm._calibration.constants import STACKING
from tests.engine.stages import controls, run

N = 400
RNG = np.random.default_rng(0)
NOISE, Y = (RNG.permutation(norm.ppf((np.arange(N) + 0.5) / N)) for _ in range(2))
ONES, MIDDLE = np.ones(N), np.argsort(np.abs(Y))  # the rows, from the median of y outwards


def judged(function, errors, inflation=ONES, y=Y, counts=ONES):
    def call(errors, inflation, y, counts):
        first = types.SimpleNamespace(problem=types.SimpleNamespace(floor=jnp.float32(1e-6)))
        samples = types.SimpleNamespace(y=y, counts=counts, usable=counts > 0, first=first)
        return function(errors, inflation, samples, controls())

    return run(call, errors, inflation, y, counts)


def test_even_errors_are_expected_to_have_their_standard_deviation():
    np.testing.assert_allclose(judged(trust.expected_errors, 0.1 * NOISE), 0.1, rtol=0.03)


def test_a_weight_falls_from_1_to_0_between_two_multiples_of_that():
    errors, rows = 0.01 * NOISE, MIDDLE[:4]
    errors[rows] = 0.01 * np.array([1.9, -3, 4.2, -1000])
    weights, votes = judged(trust.weigh_rows, errors)
    np.testing.assert_allclose(weights[rows], [1, 0.75**2, 0, 0], atol=0.06)
    np.testing.assert_allclose(votes, weights)


def test_leverage_excuses_an_error_but_bounds_its_vote():
    errors, inflation, rows = 0.01 * NOISE, ONES.copy(), MIDDLE[:3]
    errors[rows], inflation[rows] = 0.16, [1, 9, 2 * STACKING.wild]
    weights, votes = judged(trust.weigh_rows, errors, inflation)
    assert weights[rows].tolist() == [0, 1, 1]
    np.testing.assert_allclose(votes[rows], [0, (STACKING.longest_error / 16) ** 2, 0], atol=0.02)


@pytest.mark.parametrize("valid", [True, False])
def test_errors_may_grow_with_y_but_a_wrong_reference_is_no_such_error(valid):
    y = np.exp(Y) - 1
    errors, top = 0.1 * (1 + y) * NOISE, np.argmax(y)
    errors[top] = 0.15 * y[top] if valid else y[top]  # or it is predicted to be an ordinary row
    assert judged(trust.weigh_rows, errors, y=y).weights[top] == valid


def test_the_users_weights_count_in_the_votes_and_a_row_without_one_has_no_say():
    counts = np.where(np.arange(N) < N // 2, 0, 1 + np.arange(N) % 2.0)
    weights, votes = judged(trust.weigh_rows, np.where(counts, 0.01 * NOISE, 5), counts=counts)
    assert not weights[: N // 2].any() and np.mean(weights[N // 2 :] == 1) > 0.9
    np.testing.assert_allclose(votes, weights * counts)
