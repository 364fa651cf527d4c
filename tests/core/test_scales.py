import json

import jax
import numpy as np
import pytest
from scipy import stats

import jaxmm
from jaxmm._core import scales
from tests import DATA, optimality

REFERENCE = json.loads((DATA / "reference.json").read_text())


@pytest.mark.parametrize("case", REFERENCE["scales"])
def test_scales_match_the_reference(case, precision):
    x = np.array(case["x"])
    found = {
        "m_scale_b50": jaxmm.m_scale(x),
        "m_scale_b25": jaxmm.m_scale(x, breakdown=0.25),
        "tau_about_zero": jaxmm.tau_scale(x, center=False),
        "tau_maronna_zamar": jaxmm.tau_scale(x),
    }
    for name, value in found.items():
        assert value.dtype == precision
        assert float(value) == pytest.approx(case[name], rel=3e-6), name


def test_scales_are_consistent_at_the_normal():
    r = 2 * stats.norm.ppf((np.arange(5000) + 0.5) / 5000)
    for scale in (jaxmm.m_scale(r), jaxmm.m_scale(r, breakdown=0.2), jaxmm.tau_scale(r)):
        assert float(scale) == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize("unit", [1e-30, 1e-12, 1.0, 1e12, 1e30])
def test_m_scale_follows_the_unit(unit, precision):
    r = np.random.default_rng(0).standard_cauchy(25)
    assert float(jaxmm.m_scale(r * unit)) / unit == pytest.approx(optimality.m_scale(r), rel=1e-5)


def test_m_scale_is_zero_only_in_an_exact_fit():
    r = np.r_[np.zeros(13), np.arange(1.0, 13)]
    assert jaxmm.m_scale(r) == 0
    assert jaxmm.m_scale(0 * r) == jaxmm.tau_scale(0 * r) == 0
    r[0] = 1e-3
    assert float(jaxmm.m_scale(r)) == pytest.approx(optimality.m_scale(r), rel=1e-5)


def test_m_scale_ignores_how_far_outliers_are():
    r = np.random.default_rng(0).standard_normal(25)
    near, far = (jaxmm.m_scale(np.r_[r[:15], [size] * 10]) for size in (1e3, 1e38))
    assert float(far) == pytest.approx(float(near), rel=1e-5)


def test_scales_act_on_the_last_axis_and_isolate_nan_when_traced():
    r = np.random.default_rng(0).standard_normal((3, 25)).astype(np.float32)
    for scale in (jaxmm.m_scale, jaxmm.tau_scale):
        expected = np.array([scale(row) for row in r])
        spoilt = r.copy()
        spoilt[1, 4], expected[1] = np.nan, np.nan
        np.testing.assert_allclose(jax.jit(scale)(spoilt), expected, rtol=1e-5)
        with pytest.raises(ValueError, match="r holds NaN at row 1, column 4"):
            scale(spoilt)


def test_scales_refuse_nonsense():
    with pytest.raises(ValueError, match="breakdown"):
        jaxmm.m_scale([1.0, 2.0], breakdown=0.7)
    with pytest.raises(ValueError, match="shape"):
        jaxmm.tau_scale([])


def test_median_equals_numpy_under_any_mask(precision):
    rng = np.random.default_rng(0)
    x = np.round(rng.standard_cauchy((200, 12)), 1).astype(precision)
    mask = rng.uniform(size=x.shape) < 0.6
    expected = [
        np.median(row[kept]) if kept.any() else 0 for row, kept in zip(x, mask, strict=True)
    ]
    np.testing.assert_allclose(jax.jit(scales.median)(x, mask)[:, 0], expected, rtol=1e-6)


@pytest.mark.parametrize(("shape", "axis"), [((40, 70), 0), ((40, 70), 1), ((5000, 2), 0)])
def test_counting_finds_exactly_the_entry_that_sorting_does(precision, shape, axis):
    rng = np.random.default_rng(0)
    # Neighbouring floats differ in their last bits alone, and the others in all the rest.
    close = 1 + np.finfo(precision).eps * rng.integers(8, size=shape)
    wild = rng.normal(size=shape) * 10.0 ** rng.integers(-30, 30, size=shape)
    x = np.where(rng.random(shape) < 0.5, close, wild).astype(precision)
    mask = rng.random(shape) < 0.8
    k = rng.integers(mask.sum(axis, keepdims=True)).astype(np.int32)
    expected = np.take_along_axis(np.sort(np.where(mask, x, np.inf), axis), k, axis)
    for counts in (mask, mask.astype(precision)):
        found = jax.jit(scales.kth_smallest, static_argnums=3)(x, counts, k, axis)
        np.testing.assert_array_equal(found, expected)
