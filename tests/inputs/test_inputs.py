"""The containers that are accepted, and the mistakes that are refused at once."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse

import jaxmm
from jaxmm._inputs.data import centre
from jaxmm._inputs.keywords import check_key
from tests.samples import FAMILY, estimator, linear

mm_lasso = estimator("mm_lasso")
# Small integers, which every type below holds exactly.
X, y = (np.round(4 * part) for part in linear(outliers=8)[:2])
NAMES = list("abcdefgh")


def spoil(array, index, value):
    array = array.astype(object if isinstance(value, str) else float)
    array[index] = value
    return array


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def frame(**columns):
    return pd.DataFrame(X, columns=NAMES).assign(**columns)


CONTAINERS = {
    "integers": lambda: (X.astype(np.int8), y.astype(np.int64)),
    "half precision": lambda: (X.astype(np.float16), y.astype(np.float16)),
    "bfloat16": lambda: (jnp.asarray(X, jnp.bfloat16), jnp.asarray(y)),
    "lists": lambda: (X.tolist(), y.tolist()),
    "column of y": lambda: (X, y[:, None]),
    "read-only": lambda: (read_only(X), read_only(y)),
    "strided": lambda: (np.asfortranarray(X), np.repeat(y, 2)[::2]),
    "big-endian": lambda: (X.astype(">f8"), y.astype(">f4")),
    "nothing masked": lambda: (np.ma.array(X), np.ma.array(y)),
    "pandas": lambda: (frame(), pd.Series(y)),
    "nullable pandas": lambda: (frame().astype("Int64"), pd.DataFrame(y).astype("Float32")),
    "polars": lambda: (pl.DataFrame(X, schema=NAMES).cast(pl.Int16), pl.Series(y)),
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_containers_give_the_same_fit(container, falling_back):
    given, expected = CONTAINERS[container](), mm_lasso(X, y)
    fit = mm_lasso(*given)
    np.testing.assert_allclose(fit.coef, expected.coef, atol=1e-4)
    np.testing.assert_allclose(fit.predict(given[0]), expected.predict(X), atol=2e-3)


def test_booleans_count_as_zero_and_one():
    np.testing.assert_allclose(mm_lasso(X > 0, y).coef, mm_lasso(1.0 * (X > 0), y).coef, atol=1e-3)


def test_missing_values_may_be_masked_and_the_input_is_left_alone():
    holed = frame().astype("Float64")
    holed.iloc[3, 2] = pd.NA
    before, mask = holed.copy(), holed.notna().all(axis=1)
    fit = mm_lasso(holed, y, mask=mask)
    np.testing.assert_allclose(fit.coef, mm_lasso(X, y, mask=np.arange(80) != 3).coef, atol=1e-5)
    pd.testing.assert_frame_equal(holed, before)


BAD_DATA = {
    r"X holds NaN at row 5, column 2.*`mask`": lambda: (spoil(X, (5, 2), np.nan), y),
    r"y holds infinity at row 7.*`mask`": lambda: (X, spoil(y, 7, -np.inf)),
    r"X holds NaN at row 0, column 1 \('b'\)": lambda: (frame(b=pd.array([None] + [1] * 79)), y),
    r"Column 1 \('b'\) of X is NaN throughout. Drop the column": lambda: (frame(b=np.nan), y),
    r"y is NaN throughout": lambda: (X, np.nan * y),
    r"y holds NaN at row 79": lambda: (X, pl.Series([*y[:79], None])),
    r"X is a masked array.*row 0, column 0.*`mask`": lambda: (np.ma.masked_equal(X, X[0, 0]), y),
    r"X has 80 rows but y has 79": lambda: (X, y[1:]),
    r"indexes of X and y disagree.*\.loc": lambda: (frame(), pd.Series(y)[::-1]),
    r"Column 'c' of X holds.*dummy": lambda: (frame(c="text"), y),
    r"Column 'd' of X holds category": lambda: (frame(d=pd.Categorical(y)), y),
    r"Column 'a' of X holds String": lambda: (pl.DataFrame({"a": ["text"] * 80}), y),
    r"X holds 'n/a' at row 2, column 3": lambda: (spoil(X, (2, 3), "n/a"), y),
    r"X must hold real numbers, not complex": lambda: (X + 0j, y),
    r"X is a sparse matrix.*dense": lambda: (scipy.sparse.csr_array(X), y),
    r"X is empty": lambda: (X[:0], y[:0]),
    r"X is empty, with shape \(80, 0\)": lambda: (X[:, :0], y),
    r"X is ragged": lambda: ([[1, 2], [3]], [1, 2]),
    r"X must have shape.*reshape": lambda: (y, y),
    r"X must have shape.*fit_many": lambda: (X[None], y),
    r"y must have shape.*fit_many": lambda: (X, X),
    r"X has 3 (usable )?rows.*Add rows": lambda: (X[:3], y[:3]),
    r"Column 0 of X has values near.*float64": lambda: (X * 1e-40, y),
}


@pytest.mark.parametrize("message", BAD_DATA)
def test_every_estimator_refuses_bad_data(message):
    for name in FAMILY:
        with pytest.raises(ValueError, match=message):
            estimator(name)(*BAD_DATA[message]())


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"lam": -1}, "lam must be.*at least 0.*lam is -1"),
        ({"lam": [1, np.nan]}, r"lam\[1\] is nan"),
        ({"lam": []}, "lam must be.*shape"),
        ({"penalty_weights": [1] * 7 + [-1]}, r"penalty_weights\[7\] is -1"),
        ({"penalty_weights": [np.nan] * 8}, r"penalty_weights\[0\] is nan"),
        ({"penalty_weights": [1] * 3}, "8 numbers"),
        ({"scale": 0}, "scale must be a positive"),
        ({"c1": np.inf}, "c1 must be a positive"),
        ({"init": np.zeros(9)}, r"init must be a pair \(intercept, coef\)"),
        ({"init": (0, np.zeros(3))}, "init's coef must be 8"),
        ({"rule": "best"}, 'rule must be "min", "1se" or "bic"'),
        ({"folds": 1}, "folds must be at least 2"),
        ({"folds": 81}, "too few for folds=81"),
        ({"folds": np.zeros(80)}, "at least two folds"),
        ({"folds": np.arange(5)}, "80 labels"),
        ({"folds": spoil(np.arange(80) % 5, 4, np.nan)}, "no label at row 4"),
        ({"folds": np.arange(80) % 5, "repeats": 2}, "repeats must be 1"),
        ({"folds": np.arange(160).reshape(2, 80) % 5}, r"shape \(2, 80\), and repeats is 1"),
        ({"folds": [np.arange(80) % 5, np.zeros(80)], "repeats": 2}, "at least two folds"),
        ({"repeats": 0}, "repeats must be a positive"),
        ({"mask": np.arange(80)}, "mask must hold booleans"),
        ({"mask": np.ones(3, bool)}, "one boolean per row"),
        ({"mask": np.zeros(80, bool)}, "0 usable rows"),
        ({"key": 0}, r"jax.random.key\(0\)"),
        ({"standardize": "no"}, "standardize must be True or False"),
        ({"options": {"n_lams": 5}}, "options must be a jaxmm.Options"),
    ],
)
def test_bad_keywords_are_refused(keywords, message):
    with pytest.raises(ValueError, match=message):
        jaxmm.mm_lasso(X, y, **keywords)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxmm.mm_bridge(X, y, q=0), "q must be a positive"),
        (
            lambda: jax.jit(lambda q: jaxmm.s_bridge(X, y, q=q))(0.5),
            "q must be a plain Python number",
        ),
        (lambda: jaxmm.adaptive_mm_lasso(X, y, power=-1), "power must be"),
        (lambda: jaxmm.mm_elastic_net(X, y, l1_ratio=2), "l1_ratio must be between"),
        (lambda: jaxmm.sparse_lts(X, y, keep=0.2), "keep must be between"),
        (lambda: jaxmm.mm_regression(X[:9], y[:9]), "more rows than coefficients"),
        (lambda: jaxmm.Options(grid="log"), "Options.grid must be one of"),
        (lambda: jaxmm.Options(breakdown=0.6), "Options.breakdown must be at most"),
        (lambda: jaxmm.Options(n_lams=2.5), "Options.n_lams must be an integer"),
    ],
)
def test_bad_constants_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_predict_refuses_the_wrong_columns():
    fit = mm_lasso(frame(), y)
    with pytest.raises(ValueError, match="the fit has 8 columns"):
        fit.predict(X[:, 1:])
    with pytest.raises(ValueError, match="Column 0 of X is 'h', but 'a' was fitted"):
        fit.predict(frame()[NAMES[::-1]])
    with pytest.raises(ValueError, match="X holds NaN at row 5, column 2"):
        fit.predict(spoil(X, (5, 2), np.nan))


def test_a_column_is_empty_if_the_kept_rows_are():
    holed, mask = spoil(X, (slice(1, None), 4), np.nan), np.arange(80) > 0
    for call in (jaxmm.mm_lasso, functools.partial(jaxmm.stability_selection, jaxmm.mm_lasso)):
        with pytest.raises(ValueError, match="Column 4 of X is NaN throughout"):
            call(holed, y, mask=mask)
    with pytest.raises(ValueError, match="Column 4 of X is NaN throughout"):
        jaxmm.sklearn.MMLasso().fit(holed[1:], y[1:])
    with pytest.raises(ValueError, match="NaN at row 0, column 4"):
        mm_lasso(X, y).predict(holed[1])


DAYS = np.datetime64("2024-01-01") + np.arange(80) % 5
KNOWN = np.arange(80) != 4
UNLABELLED = {
    "dates": np.where(KNOWN, DAYS, np.datetime64("NaT")),
    "durations": np.where(KNOWN, DAYS - DAYS[0], np.timedelta64("NaT")),
    "time zone": pd.Series(DAYS).dt.tz_localize("UTC").where(KNOWN),
    "periods": pd.Series(DAYS).dt.to_period("D").where(KNOWN),
    "categories": pd.Series(DAYS.astype(str), dtype="category").where(KNOWN),
    "polars": pl.Series(DAYS).scatter(4, None),
    "masked": np.ma.array(np.arange(80) % 5, mask=~KNOWN),
}


@pytest.mark.parametrize("kind", UNLABELLED)
def test_a_missing_label_of_any_type_is_refused(kind):
    labels = UNLABELLED[kind]
    for call in (
        lambda: mm_lasso(X, y, folds=labels),
        lambda: jaxmm.fit_many(jaxmm.mm_lasso, X, [y, y], folds=labels),
        lambda: jaxmm.stability_selection(jaxmm.mm_lasso, X, y, groups=labels),
        lambda: jaxmm.sklearn.MMLasso().fit(X, y, groups=labels),
    ):
        with pytest.raises(ValueError, match="has no label at row 4"):
            call()


def test_raw_keys_of_the_default_generator_and_of_the_original_one():
    original = jax.random.PRNGKey(3)
    with jax.default_prng_impl("rbg"):
        assert check_key(jax.random.PRNGKey(3)) == jax.random.key(3)
        assert check_key(np.asarray(original)) == jax.random.key(3, impl="threefry2x32")
        traced = jax.eval_shape(lambda key: jaxmm.s_ridge(X, y, key=key), jax.random.PRNGKey(3))
        assert traced.coef.shape == (8,)
    for bad in (np.zeros(3, np.uint32), np.uint32(0), np.zeros((2, 2), np.uint32)):
        with pytest.raises(ValueError, match=r"key must be .*jax.random.key\(0\)"):
            mm_lasso(X, y, key=bad)


def test_every_status_has_a_sentence():
    assert len({status.message for status in jaxmm.Status}) == len(jaxmm.Status)


def test_centring_keeps_the_digits_that_float32_would_lose_to_an_offset():
    x = 1e9 / 7 + np.random.default_rng(0).standard_normal((20, 3))
    values, origin = centre(x, np.dtype(np.float32), None, shift=True)
    assert values.dtype == origin.dtype == np.float32
    assert np.abs(values).max() < 5
    np.testing.assert_allclose(origin.sum(axis=0, dtype=np.float64) + values, x, rtol=0, atol=1e-6)
