"""Nearby shapes share a program, and the padding shows nowhere."""

import functools
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import jaxmm
from jaxmm._run.padding import bucket
from jaxmm.sklearn._regressors import MMLasso
from tests.samples import linear
from tests.support import assert_identical, assert_same_fit, new_programs

X, y, _ = linear((75, 5), outliers=6)
X, y = np.float32(X), np.float32(y)


def test_twenty_shapes_take_at_most_four_programs():
    assert len({bucket((100 - i, 200 - 2 * i), columns=True) for i in range(20)}) <= 4


def test_a_long_side_grows_by_at_most_an_eighth():
    for size in (*range(64, 1100), 99_999):
        padded = bucket((size, size), columns=True)
        assert all(size <= side <= 1.125 * size for side in padded)
        assert bucket(padded, columns=True) == padded


def test_short_sides_share_a_bucket_but_columns_need_a_penalty():
    assert bucket((47, 3), columns=True) == bucket((40, 8), columns=True) == (48, 8)
    assert bucket((10, 3), columns=False) == (32, 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name_of_fit", "keywords"),
    [
        ("adaptive_mm_lasso", {}),
        ("mm_regression", {}),
        (
            "mm_lasso",
            {
                "init": (1.0, np.array([3, -2, 1.5, 0, 0])),
                "penalty_weights": np.array([1, 2, 1, 0, np.inf]),
                "folds": np.arange(75) % 3,
                "mask": np.arange(75) != 9,
            },
        ),
    ],
)
def test_a_padded_call_is_the_unpadded_one(name_of_fit, keywords):
    estimator = functools.partial(getattr(jaxmm, name_of_fit), **keywords)
    padded, plain = estimator(X, y), jax.jit(estimator)(X, y)
    assert jax.tree.structure(padded) == jax.tree.structure(plain)
    for a, b in zip(jax.tree.leaves(padded), jax.tree.leaves(plain), strict=True):
        assert (type(a), jax.typeof(a)) == (type(b), jax.typeof(b))
    assert_same_fit(*jax.device_get((padded, plain)))
    np.testing.assert_allclose(padded.predict(X), plain.predict(X), atol=5e-3)


def test_a_nearby_shape_needs_no_new_program_however_it_comes():
    jaxmm.mm_lasso(X, y)
    on_device = jax.device_put((np.int32(100 * X[:-2, :4]), y[:-2, None], np.ones(73, np.int32)))
    with new_programs() as compiled:
        assert jaxmm.mm_lasso(X[:-1, :3], y[:-1]).residuals.shape == (74,)
        assert jaxmm.mm_lasso(*on_device[:2], mask=on_device[2]).coef.shape == (4,)
        assert MMLasso().fit(X[1:, 1:], y[1:]).coef_.shape == (4,)
    assert compiled == []
    with new_programs() as compiled:
        jax.jit(lambda: 1)()
    assert len(compiled) == 1


def test_other_numbers_need_no_new_program():
    X, y, _ = linear()
    plain = jaxmm.mm_lasso(X, y)
    options = jaxmm.Options(
        breakdown=0.3, outlier_cutoff=1.0, path_tolerance=0.01, max_steps=500, prefer="most_rows"
    )
    with new_programs() as compiled:
        fit = jaxmm.mm_lasso(X, y, c1=5.0, options=options)
    assert not compiled
    assert fit.c1 == 5 and fit.outliers.sum() > plain.outliers.sum() + 10


@pytest.mark.parametrize(
    ("name_of_fit", "keyword"),
    [("adaptive_mm_lasso", "power"), ("mm_elastic_net", "l1_ratio"), ("sparse_lts", "keep")],
)
def test_an_estimators_own_number_needs_no_new_program(name_of_fit, keyword):
    fit, (X, y, _) = getattr(jaxmm, name_of_fit), linear()
    first = fit(X, y, **{keyword: 0.7})
    with new_programs() as compiled:
        second = fit(X, y, **{keyword: 0.9})
    assert not compiled and not np.allclose(first.coef, second.coef, atol=1e-4)


def test_a_key_needs_no_new_program_and_the_default_is_that_of_seed_0():
    keys, plain = (
        [jax.random.key(0), jax.random.key(1), jax.random.PRNGKey(1)],
        jaxmm.mm_lasso(X, y),
    )
    with new_programs() as made:
        first, second, raw = (jaxmm.mm_lasso(X, y, key=key) for key in keys)
        MMLasso(random_state=3).fit(X, y)
    assert made == [] and second.scale != plain.scale
    assert_identical((first, second), (plain, raw))


def test_a_mask_that_empties_a_fold_needs_no_new_program():
    labels = np.arange(len(y)) % 5
    jaxmm.mm_lasso(X, y, folds=labels)
    with new_programs() as made:
        masked = [jaxmm.mm_lasso(X, y, folds=labels, mask=labels != fold) for fold in (0, 4)][1]
    kept = labels != 4
    alone = jaxmm.mm_lasso(X[kept], y[kept], folds=labels[kept])
    assert made == []
    for name in ("coef", "scale", "lam"):
        np.testing.assert_allclose(getattr(masked, name), getattr(alone, name), 1e-3, 1e-3)


@pytest.mark.parametrize(
    ("name_of_fit", "synonym", "keywords"),
    [
        ("mm_lasso", "mm_bridge", {"q": 1}),
        ("mm_lasso", "mm_elastic_net", {"l1_ratio": 1}),
        ("mm_ridge", "mm_elastic_net", {"l1_ratio": 0}),
        ("adaptive_mm_lasso", "adaptive_mm_bridge", {"q": 1}),
        ("s_lasso", "s_elastic_net", {"l1_ratio": 1}),
        ("s_ridge", "s_bridge", {"q": 2}),
    ],
)
def test_another_name_for_an_estimator_needs_no_new_program(name_of_fit, synonym, keywords):
    first = getattr(jaxmm, name_of_fit)(X, y)
    with new_programs() as made:
        second = getattr(jaxmm, synonym)(X, y, **keywords)
    assert made == [] and (first.estimator, second.estimator) == (name_of_fit, synonym)
    assert_identical(jax.tree.leaves(first), jax.tree.leaves(second))
    assert second.pilot is None or second.pilot.estimator == "mm_lasso"


@pytest.mark.slow
def test_the_number_of_kernels_stays_under_its_ceiling():
    """Compiling takes its time by the kernel. XLA's newer emitters fuse less."""
    X, y = (jax.ShapeDtypeStruct(shape, np.float32) for shape in ((100, 200), (100,)))
    kernels = jax.jit(jaxmm.mm_lasso).lower(X, y).compile().as_text().count(" fusion(")
    assert 0 < kernels <= (700 if "emitters=false" in os.environ["XLA_FLAGS"] else 990)


@pytest.mark.slow
def test_a_second_search_goes_round_the_same_loop():
    """Tracing takes its time by the equation, and a search is a quarter of them."""

    def count(jaxpr):
        inner = (x for equation in jaxpr.eqns for x in jaxprs_in_params(equation.params))
        return len(jaxpr.eqns) + sum(map(count, inner))

    X, y = (jax.ShapeDtypeStruct(shape, np.float32) for shape in ((100, 200), (100,)))
    plain, adaptive, guided = (
        count(jax.make_jaxpr(fit)(X, y).jaxpr)
        for fit in (jaxmm.mm_lasso, jaxmm.adaptive_mm_lasso, jaxmm.s_lasso)
    )
    assert plain < 6300 and adaptive < 1.45 * plain and guided < 1.25 * plain


def test_errors_speak_of_the_real_shape():
    with pytest.raises(ValueError, match="X has 4 usable rows"):
        jaxmm.mm_lasso(X[:4], y[:4])
    with pytest.raises(ValueError, match="X has 6 rows for 6"):
        jaxmm.mm_regression(X[:6], y[:6])
    with pytest.raises(ValueError, match=r"5 numbers.*\(8,\)"):
        jaxmm.mm_lasso(X, y, penalty_weights=np.ones(8))
    with pytest.raises(ValueError, match=r"5 numbers.*\(8,\)"):
        jaxmm.fit_many(jaxmm.mm_lasso, [X], [y], each={"penalty_weights": np.ones((1, 8))})


def test_the_fit_is_where_jit_would_put_it():
    def places(fit):
        return {(x.device, x.committed) for x in jax.tree.leaves(fit)}

    first, last = jax.devices()[0], jax.devices()[-1]
    fit = jaxmm.mm_lasso(X, jnp.asarray(y))
    assert places(fit) == {(first, False)}
    moved = jaxmm.mm_lasso(jax.device_put(X, last), y)
    assert places(moved) == {(last, True)}
    assert_identical(moved, fit)


def test_constants_under_jit_are_traced_too():
    jaxpr = jax.make_jaxpr(lambda: jaxmm.mm_lasso(X, y).coef)()
    assert "while" in str(jaxpr)
