"""`fit_many` gives each data set the fit of a single call."""

import functools
import re

import jax
import numpy as np
import pytest

import jaxmm
from jaxmm import Status
from jaxmm._many import chunks, planning
from jaxmm._many.chunks import Group
from jaxmm._many.job import make_job
from tests.support import (
    N,
    P,
    assert_identical,
    assert_same_fit,
    draw,
    new_programs,
    pick,
)

pytestmark = [pytest.mark.filterwarnings("error::jaxmm.FitWarning"), pytest.mark.both_ways]

X, y = draw(6)


@pytest.fixture(scope="module")
def fits():
    return jaxmm.fit_many(jaxmm.mm_lasso, X, y)


def test_a_stack_gets_the_single_calls_in_order(fits):
    assert fits.coef.shape == (6, P) and isinstance(fits.coef, np.ndarray)
    for i in range(6):
        single = jaxmm.mm_lasso(X[i], y[i])
        assert_same_fit(pick(fits, i), single)
        np.testing.assert_allclose(fits.predict(X)[i], single.predict(X[i]), atol=1e-3)


def test_chunks_and_devices_change_nothing(fits):
    one_by_one = jaxmm.fit_many(jaxmm.mm_lasso, X, y, memory=1, devices=jax.devices()[:1])
    assert_same_fit(one_by_one, fits)


def test_company_and_place_in_a_chunk_change_no_bit(fits):
    order = [4, 1, 5]
    assert_identical(jaxmm.fit_many(jaxmm.mm_lasso, X[order], y[order]), pick(fits, order))


def test_another_count_a_nearby_shape_or_a_default_spelt_out_needs_no_new_program(fits):
    defaults = {"key": jax.random.key(0), "folds": 5, "options": jaxmm.Options()}
    with new_programs() as compiled:
        assert_identical(jaxmm.fit_many(jaxmm.mm_lasso, X, y, **defaults), fits)
        jaxmm.fit_many(functools.partial(jaxmm.mm_lasso), X[:2], y[:2])
        jaxmm.fit_many(jaxmm.mm_lasso, X[:3, 1:, 1:], y[:3, 1:])
    assert compiled == []


def test_a_list_is_padded_and_masked():
    lengths = [22, N, 25, 19]
    Xs, ys = ([a[i, :n] for i, n in enumerate(lengths)] for a in (X, y))
    ragged = jaxmm.fit_many(jaxmm.mm_lasso, Xs, ys)
    for i, n in enumerate(lengths):
        assert_same_fit(pick(ragged, i), jaxmm.mm_lasso(X[i], y[i], mask=np.arange(N) < n))


def test_large_offsets_in_float64_cost_no_precision():
    far_X, far_y = np.float64(X[:2]) + 1e9, np.float64(y[:2]) - 1e9
    far = jaxmm.fit_many(jaxmm.mm_lasso, far_X, far_y)
    for i in range(2):
        single = jaxmm.mm_lasso(far_X[i], far_y[i])
        np.testing.assert_allclose(far.coef[i], single.coef, atol=1e-3)
        np.testing.assert_allclose(far.predict(far_X)[i], single.predict(far_X[i]), atol=1e-2)
    assert np.median(np.abs(far.predict(far_X) - far_y)) < 1


def test_bad_data_sets_get_a_status_and_one_warning(fits):
    Xs, ys = list(X.copy()), list(y.copy())
    Xs[0][3, 1] = np.nan
    Xs[2], ys[2] = Xs[2][:3], ys[2][:3]
    Xs[3] = Xs[3] * np.array([1, 1e60, 1, 1, 1])
    Xs[4], ys[4] = Xs[4][:0], ys[4][:0]
    with pytest.warns(jaxmm.FitWarning) as caught:
        mixed = jaxmm.fit_many(jaxmm.mm_lasso, Xs, ys)
    too_few = Status.TOO_FEW_ROWS
    assert list(mixed.status) == [
        Status.NONFINITE_DATA,
        0,
        too_few,
        Status.OUT_OF_RANGE,
        too_few,
        0,
    ]
    assert np.isnan(mixed.coef[[0, 2, 3, 4]]).all()
    assert not mixed.outliers[[0, 2, 3, 4]].any()
    assert_identical(pick(mixed, [1, 5]), pick(fits, [1, 5]))
    [warning] = caught
    assert warning.filename == __file__
    for phrase in ("4 of 6", "NONFINITE_DATA, no fit (0)", "TOO_FEW_ROWS, no fit (2, 4)"):
        assert phrase in str(warning.message)


def test_one_x_with_responses_that_have_gaps():
    Y = X[0] @ np.random.default_rng(1).standard_normal((P, 3), np.float32) + y[0][:, None]
    Y[5, 0] = Y[7, 2] = np.nan
    many = jaxmm.fit_many(jaxmm.mm_lasso, X[0], Y, mask=~np.isnan(Y))
    for j in range(3):
        assert_same_fit(pick(many, j), jaxmm.mm_lasso(X[0], Y[:, j], mask=~np.isnan(Y[:, j])))


def test_fold_labels_of_each_data_set():
    labels = np.array([np.tile(list("abc"), N // 3), np.repeat(list("xyz"), N // 3)])
    many = jaxmm.fit_many(jaxmm.mm_lasso, X[:2], y[:2], folds=labels)
    for i in range(2):
        assert_same_fit(pick(many, i), jaxmm.mm_lasso(X[i], y[i], folds=labels[i]))
    labels = labels.astype(object)
    labels[1, 4] = None
    with pytest.warns(jaxmm.FitWarning, match="INVALID_ARGUMENT"):
        assert jaxmm.fit_many(jaxmm.mm_lasso, X[:2], y[:2], folds=labels).status[0] == 0


@pytest.mark.parametrize("name", ["folds", "groups"])
def test_a_row_without_weight_in_any_data_set_needs_no_shared_label(name):
    labels, weights = np.append(np.arange(N - 1) % 5, np.nan), np.arange(N) < [[N - 1], [N - 2]]
    job = make_job(jaxmm.mm_lasso, X[:2], y[:2], None, {name: labels, "sample_weight": weights})
    assert job.shared[name].tolist() == [*labels[:-1], -1] and job.shared["sample_weight"] is None


def test_shared_fold_labels_may_name_many_folds_and_skip_masked_rows():
    labels, mask = np.arange(N) // 2 * 1.0, np.arange(N) < N - 2
    labels[-1] = np.nan
    job = make_job(jaxmm.mm_lasso, X, y, None, {"folds": labels, "mask": mask})
    assert len(set(zip(job.shared["folds"][mask], labels[mask], strict=True))) == 14
    # With room for the one fold that the mask has emptied.
    assert job.call.procedure.settings.n_folds == 15


def test_shared_fold_labels_give_the_single_calls():
    labels = np.tile(list("abc"), N // 3)
    many = jaxmm.fit_many(jaxmm.mm_lasso, X[0], y[0] * [[1], [-2]], folds=labels)
    for i, factor in enumerate([1, -2]):
        assert_same_fit(pick(many, i), jaxmm.mm_lasso(X[0], factor * y[0], folds=labels))


def test_each_gives_every_data_set_its_own_keywords(fits):
    each = {"lam": fits.lam, "scale": fits.scale, "init": (fits.intercept, fits.coef)}
    assert_same_fit(jaxmm.fit_many(jaxmm.mm_lasso, X, y, each=each), fits)


def test_a_start_survives_large_offsets(fits):
    offsets = 1e9 + np.arange(P) * 123.4
    init = fits.intercept - np.float64(fits.coef) @ offsets, fits.coef
    each = {"lam": fits.lam, "scale": fits.scale, "init": init}
    far = jaxmm.fit_many(jaxmm.mm_lasso, X + offsets, y, each=each)
    np.testing.assert_allclose(far.coef, fits.coef, atol=1e-3)


@pytest.mark.slow
@pytest.mark.skipif(jax.device_count() < 2, reason="needs two devices")
def test_devices_do_not_wait_for_each_other():
    job, mesh = make_job(jaxmm.mm_lasso, X, y, None, {}), chunks.make_mesh(None)
    shape = planning.padded_shape(job, N, len(X))
    compiled, size, _ = Group(job, mesh, np.arange(len(X)), N, shape).plan(None)
    assert compiled.output_shardings.coef.shard_shape((size * mesh.size, 8)) == (size, 8)
    text = compiled.as_text()
    assert " while(" in text
    assert not re.search("all-reduce|all-gather|all-to-all|collective-|reduce-scatter", text)


def test_no_implicit_transfer(fits):
    with jax.transfer_guard("disallow"):
        assert_identical(jaxmm.fit_many(jaxmm.mm_lasso, X, y), fits)
