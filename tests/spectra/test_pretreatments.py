"""Pretreatments, against SciPy and chemotools."""

import jax
import numpy as np
import pandas as pd
import pytest
from chemotools.derivative import SavitzkyGolay
from chemotools.scatter import StandardNormalVariate
from scipy.signal import savgol_filter

from jaxmm import Pretreatment
from tests.samples import scans

X = scans(n=5)[0]


@pytest.mark.parametrize("p", [31, 32, 62, 120])
@pytest.mark.parametrize(
    ("window", "degree", "derivative"),
    [(3, 0, 0), (3, 2, 2), (7, 2, 0), (7, 1, 1), (15, 2, 1), (31, 2, 2), (31, 4, 3)],
)
def test_the_filter_is_that_of_scipy_up_to_the_ends(window, degree, derivative, p):
    found = Pretreatment(window=window, degree=degree, derivative=derivative).apply(X[:, :p])
    expected = savgol_filter(X[:, :p], window, degree, derivative)
    np.testing.assert_allclose(found, expected, atol=1e-10)


def test_snv_and_the_filter_are_those_of_chemotools_in_either_order():
    snv = StandardNormalVariate().fit_transform
    derivative = SavitzkyGolay(11, 2, 1, mode="interp").fit_transform
    np.testing.assert_allclose(Pretreatment(snv=True).apply(X), snv(X), atol=1e-12)
    for last, expected in ((False, derivative(snv(X))), (True, snv(derivative(X)))):
        found = Pretreatment(snv=True, derivative=1, window=11, snv_last=last).apply(X)
        np.testing.assert_allclose(found, expected, atol=1e-10)


def test_jax_agrees_with_numpy_under_jit_and_vmap(precision):
    pretreatment = Pretreatment(snv=True, derivative=1, window=11)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        found = jax.jit(jax.vmap(pretreatment.apply))(X)
    assert found.dtype == precision
    np.testing.assert_allclose(found, pretreatment.apply(X), atol=10 * np.finfo(precision).eps)


def test_a_spectrum_is_treated_alone_in_any_container():
    pretreatment = Pretreatment(snv=True, derivative=2)
    beside_nan = pretreatment.apply(pd.DataFrame([X[0], X[1] * np.nan]))
    np.testing.assert_allclose(beside_nan[0], pretreatment.apply(list(X[0])), atol=1e-14)
    assert np.isnan(beside_nan[1]).all()


@pytest.mark.parametrize("last", [False, True])
def test_a_flat_spectrum_becomes_zero_and_a_huge_one_does_not_overflow(last):
    pretreatment = Pretreatment(snv=True, window=7, snv_last=last)
    assert not pretreatment.apply(np.full(50, 0.1)).any()
    np.testing.assert_allclose(pretreatment.apply(1e200 * X), pretreatment.apply(X), atol=1e-12)


def test_a_derivative_gets_a_window_by_the_number_of_channels():
    windows = [Pretreatment(derivative=1).for_channels(p).window for p in (7, 700, 5000)]
    assert windows == [7, 17, 31] and Pretreatment(snv=True).for_channels(700).window is None


@pytest.mark.parametrize(
    "fields",
    [
        {"snv": "yes"},
        {"derivative": 3},
        {"derivative": 1.0},
        {"window": 8},
        {"window": 1},
        {"window": 3, "degree": 3},
        {"degree": 50},
        {"snv_last": True},
    ],
    ids=str,
)
def test_a_bad_field_is_named(fields):
    with pytest.raises(ValueError, match=rf"Pretreatment\.{next(iter(fields))} must be"):
        Pretreatment(**fields)


def test_too_few_channels_are_refused():
    with pytest.raises(ValueError, match=r"9 channel.*too few for a window of 11"):
        Pretreatment(window=11).apply(X[:, :9])
    with pytest.raises(ValueError, match="too few for SNV"):
        Pretreatment(snv=True).apply(X[:, :1])


def test_fields_are_plain_values_and_read_as_words():
    found = Pretreatment(snv=np.True_, derivative=np.int64(2), window=np.int32(9), snv_last=True)
    assert [type(x) for x in vars(found).values()] == [bool, int, int, int, bool]
    assert str(found) == "2nd derivative (window 9), then SNV" and str(Pretreatment()) == "none"
