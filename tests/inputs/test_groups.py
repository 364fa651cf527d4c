"""`groups`: rows that belong together share a fold."""

import functools
import inspect

import jax
import numpy as np
import pandas as pd
import pytest

import jaxmm
from jaxmm import Status
from jaxmm._engine.faults import find_fault
from jaxmm._inputs.keywords import check_call
from jaxmm._many.job import make_job
from jaxmm._records.request import MM_LASSO
from tests.samples import FAMILY, PENALISED, estimator, linear
from tests.support import (
    N,
    assert_identical,
    assert_same_fit,
    draw,
    new_programs,
    pick,
    record_chunks,
    screen,
)

pytestmark = pytest.mark.filterwarnings("ignore::jaxmm.FitWarning")

X, y, _ = linear(outliers=8)
IDS = np.arange(80) // 4
Xs, ys = draw(2)
TRIPLES, SCATTERED = np.arange(N) // 3, np.arange(N) % 13

mm_lasso = estimator("mm_lasso")
many = functools.partial(jaxmm.fit_many, jaxmm.mm_lasso)


@pytest.fixture(scope="module")
def grouped():
    return mm_lasso(X, y, groups=IDS)


def test_all_that_take_folds_take_groups():
    takers = [x for x in FAMILY if "groups" in inspect.signature(getattr(jaxmm, x)).parameters]
    assert takers == PENALISED


def test_a_replicate_cannot_give_its_twin_away():
    # y is noise, so only a twin in the training rows can predict it.
    rng, ids = np.random.default_rng(0), np.arange(50) // 2
    X = rng.standard_normal((25, 120))[ids] + 0.01 * rng.standard_normal((50, 120))
    y = rng.standard_normal(25)[ids] + 0.01 * rng.standard_normal(50)
    leaky, honest = (mm_lasso(X, y, groups=groups) for groups in (np.arange(50), ids))
    typical = [np.median(np.abs(fit.held_out_residuals)) for fit in (leaky, honest)]
    assert typical[1] > 0.4 > 2 * typical[0]


@pytest.mark.parametrize(
    "labels",
    [
        [f"vial {19 - i}" for i in IDS],
        (IDS - 7) * 2**40,
        IDS / 4,
        IDS.astype("datetime64[D]"),
        pd.Series(IDS, dtype="category"),
        pd.MultiIndex.from_arrays([IDS // 5, IDS % 5]),
    ],
    ids=["text", "large", "floats", "dates", "categories", "pairs"],
)
def test_only_which_rows_share_a_label_matters(grouped, labels):
    assert_identical(mm_lasso(X, y, groups=labels), grouped)


def test_the_key_deals_the_groups(grouped):
    other = mm_lasso(X, y, groups=IDS, key=jax.random.key(1))
    assert not np.allclose(other.held_out_residuals, grouped.held_out_residuals, atol=0.01)


@pytest.mark.parametrize("keyword", ["mask", "sample_weight"])
def test_rows_that_are_left_out_need_no_label(keyword):
    kept = np.arange(80) % 16 > 0
    given = {"groups": np.where(kept, IDS, None), keyword: kept}
    codes = checked(**given)[1].groups
    assert len(set(codes[kept])) == len(set(zip(codes[kept], IDS[kept], strict=True))) == 20


def test_masked_and_padded_rows_change_no_fold():
    kept = np.arange(80) % 16 > 0
    masked = mm_lasso(X, y, groups=np.where(kept, IDS, np.nan), mask=kept)
    dropped = mm_lasso(X[kept], y[kept], groups=IDS[kept])
    np.testing.assert_allclose(
        masked.held_out_residuals[kept], dropped.held_out_residuals, atol=0.01
    )


def test_spare_folds_stay_empty():
    thirds = np.arange(80) % 3
    ours, labelled = mm_lasso(X, y, groups=thirds), mm_lasso(X, y, folds=thirds)
    np.testing.assert_allclose(ours.held_out_residuals, labelled.held_out_residuals, atol=0.01)
    assert_same_fit(ours, labelled)


def checked(**keywords):
    return check_call(MM_LASSO, {"X": X, "y": y, "options": None} | keywords)


def test_the_number_of_groups_does_not_change_the_program():
    mm_lasso(X, y, groups=IDS)
    with new_programs() as made:
        for count in (2, 7, 80):
            assert mm_lasso(X, y, groups=np.arange(80) % count).status == Status.SUCCESS
    assert made == []


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        (
            {"groups": IDS[1:]},
            r"groups must have one label per row, so its shape must be \(80,\), not \(79,\)",
        ),
        ({"groups": 4}, "groups must have one label per row"),
        ({"groups": [None, *IDS[1:]]}, "groups has no label at row 0"),
        ({"groups": np.ones(80)}, "groups has 1 distinct label"),
        ({"mask": IDS == 3}, "groups has 1 distinct label"),
        ({"folds": IDS % 5}, "With `groups`, folds must be a count"),
        ({"folds": 1}, "folds must be at least 2"),
        ({"y": pd.Series(y), "groups": pd.Series(IDS)[::-1]}, "indexes of y and groups disagree"),
    ],
)
def test_bad_groups_are_refused(keywords, message):
    given = {"X": X, "y": y, "groups": IDS} | keywords
    with pytest.raises(ValueError, match=message):
        mm_lasso(**given)
    if "mask" not in given:
        with pytest.raises(ValueError, match=r"groups|folds"):
            many(**given | {"y": [given["y"]] * 2})


@pytest.mark.parametrize(
    ("sizes", "folds", "enough"),
    [
        ([], 5, False),
        ([80], 5, False),
        ([79, 1], 5, False),
        ([2, 2], 5, True),
        ([1, 1, 1], 3, True),
        ([1, 30, 30], 2, False),
        ([2, 30, 30], 2, True),
    ],
)
def test_the_host_and_the_program_agree_on_too_few_rows(sizes, folds, enough):
    mask, groups = np.arange(80) < sum(sizes), np.arange(80, dtype=np.int32)
    groups[mask] = np.repeat(-np.arange(len(sizes)), sizes)
    settings, arguments = checked(folds=folds, groups=IDS)
    status = jax.jit(find_fault)(settings, arguments._replace(mask=mask, groups=groups))
    assert status == (Status.SUCCESS if enough else Status.TOO_FEW_ROWS)
    if enough:
        checked(folds=folds, groups=groups, mask=mask)
    else:
        with pytest.raises(ValueError, match="too few rows"):
            checked(folds=folds, groups=groups, mask=mask)


def test_traced_groups_are_any_integers():
    codes = jax.jit(lambda groups: checked(groups=groups)[1].groups)
    with jax.enable_x64():
        found = np.asarray(codes((IDS - 7) * 2**32))
    assert found.dtype == np.int32
    np.testing.assert_array_equal(found[:, None] == found, IDS[:, None] == IDS)
    for groups, message in [
        (IDS / 2, "jax.vmap, groups must be integers"),
        (IDS[1:], "one label per row"),
    ]:
        with pytest.raises(ValueError, match=message):
            codes(groups)


@pytest.mark.slow
def test_groups_under_vmap(grouped):
    groups = np.stack([(IDS - 7) * 10**8, np.full(80, 3)])
    fits = jax.device_get(jax.jit(jax.vmap(lambda x: jaxmm.mm_lasso(X, y, groups=x)))(groups))
    assert_same_fit(pick(fits, 0), grouped)
    assert fits.status[1] == Status.TOO_FEW_ROWS and np.isnan(fits.coef[1]).all()


def assert_single_call(fits, i, X, y, **keywords):
    single = mm_lasso(X, y, **keywords)
    np.testing.assert_allclose(fits.coef[i], single.coef, atol=1e-3)
    held_out = fits.held_out_residuals[i, : len(y)]
    np.testing.assert_allclose(held_out, single.held_out_residuals, atol=0.01)


def test_fit_many_takes_shared_groups():
    fits = many(Xs, ys, groups=[f"vial {i}" for i in TRIPLES])
    for i in range(2):
        assert_single_call(fits, i, Xs[i], ys[i], groups=TRIPLES)


def test_fit_many_takes_ragged_groups_and_faults_only_the_bad_data_sets():
    groups = [SCATTERED.astype(str), TRIPLES[:26], [None, *TRIPLES[1:]], ["a"] * N]
    fits = many(*([x[0], x[1, :26], x[0], x[0]] for x in (Xs, ys)), groups=groups)
    assert fits.status[2:].tolist() == [Status.INVALID_ARGUMENT, Status.TOO_FEW_ROWS]
    assert_single_call(fits, 0, Xs[0], ys[0], groups=SCATTERED)
    assert_single_call(fits, 1, Xs[1, :26], ys[1, :26], groups=TRIPLES[:26])


def test_a_function_of_the_users_gets_numbers_whole_and_other_labels_by_row():
    def job(groups):
        return make_job(lambda X, y, groups: None, Xs, ys, None, {"groups": groups})

    assert job(np.array([4, 4, 9])).shared["groups"].tolist() == [4, 4, 9]
    assert job((4, 9)).static_keywords == {"groups": (4, 9)}
    for labels in (TRIPLES.astype(str), pd.Series(TRIPLES), TRIPLES.tolist()):
        np.testing.assert_array_equal(job(labels).shared["groups"], TRIPLES)


def test_a_checkpoint_knows_its_groups(tmp_path, monkeypatch):
    run = functools.partial(many, Xs, ys, checkpoint=tmp_path)
    first, chunks = run(groups=TRIPLES), record_chunks(monkeypatch)
    assert_identical(run(groups=TRIPLES), first)
    assert chunks == []
    for groups in (SCATTERED, [TRIPLES, SCATTERED], None):
        with pytest.raises(ValueError, match="another job: it differs in groups"):
            run(groups=groups)


select = functools.partial(jaxmm.stability_selection, X=Xs[0], y=ys[0], subsamples=2)


def test_stability_selection_keeps_groups_together_in_the_folds():
    fits = select(jaxmm.mm_lasso, groups=TRIPLES, fraction=0.8).fits
    assert_single_call(fits, 0, Xs[0], ys[0], groups=TRIPLES, mask=fits.mask[0])
    bound = functools.partial(jaxmm.mm_lasso, groups=TRIPLES)
    assert_identical(select(bound, fraction=0.8).fits, fits)


@pytest.mark.parametrize(
    ("function", "keywords"),
    [
        (jaxmm.mm_lasso, {"groups": TRIPLES, "folds": TRIPLES}),
        (jaxmm.mm_lasso, {"groups": TRIPLES % 2}),
        (jaxmm.mm_regression, {"groups": TRIPLES}),
        (screen, {"groups": TRIPLES}),
    ],
)
def test_stability_selection_keeps_groups_from_a_fit_with_no_use_for_them(
    function, keywords, monkeypatch
):
    def fit_many(estimator, X, y, **keywords):
        assert "groups" not in keywords
        return jaxmm.fit_many(screen, X, y, mask=keywords["mask"])

    monkeypatch.setattr("jaxmm._many.stability.fit_many", fit_many)
    select(function, **keywords)


def test_stability_selection_resumes_from_a_checkpoint_that_has_only_the_masks(tmp_path):
    masks = select(screen, groups=TRIPLES).fits.mask
    released = many(Xs[0], ys[0], mask=list(masks), checkpoint=tmp_path)
    assert_identical(select(jaxmm.mm_lasso, groups=TRIPLES, checkpoint=tmp_path).fits, released)
    with pytest.raises(ValueError, match="another job"):
        select(jaxmm.mm_lasso, groups=SCATTERED, checkpoint=tmp_path)
