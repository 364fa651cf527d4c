"""`fits[i]`, `len(fits)` and loops over a batch."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxmm
from tests.samples import linear
from tests.support import assert_identical

X, y, _ = linear(outliers=3)


@pytest.fixture(scope="module", params=["adaptive_mm_lasso", "calibrate"])
def singles(request):
    return [jax.device_get(getattr(jaxmm, request.param)(X, k * y)) for k in (1, 2, 3)]


def stack(fits):
    return jax.tree.map(lambda *x: np.stack(x), *fits)


def test_a_batch_is_a_sequence_of_fits(singles):
    fits = stack(singles)
    assert len(fits) == 3 and fits[1].summary() == singles[1].summary()
    for found, expected in zip([*fits, fits[-1]], [*singles, singles[2]], strict=True):
        assert_identical(found, expected)
    for index in slice(0, 3, 2), [0, 2], np.array([True, False, True]):
        assert_identical(fits[index], stack(singles[::2]))


def test_an_index_never_reaches_into_a_fits_own_axes(singles):
    grid = stack([stack(singles), stack(singles[::-1])])
    assert_identical(grid[1, 0], singles[2])
    assert_identical(grid[1][0], singles[2])
    assert_identical(grid[..., 0], stack(singles[::2]))
    with pytest.raises(IndexError):
        grid[0, 0, 0]


def test_an_index_out_of_range_raises_even_for_jax_arrays(singles):
    with pytest.raises(IndexError):
        jax.device_put(stack(singles))[3]
    with pytest.raises(TypeError, match="by position"):
        stack(singles)["fat"]


def test_a_single_fit_is_still_one_object(singles):
    for misuse in len, list, lambda fit: fit[0]:
        with pytest.raises(TypeError, match="one data set"):
            misuse(singles[0])
    assert singles[0] and stack(singles)[:0]
    assert np.array(singles).shape == (3,) and pd.Series(singles)[1] is singles[1]
    assert pd.DataFrame({"a": [1, 2]}).assign(fit=singles[0])["fit"][1] is singles[0]


@pytest.mark.slow
def test_a_traced_index(singles):
    assert_identical(jax.device_get(jax.jit(lambda x, i: x[i])(stack(singles), 2)), singles[2])
