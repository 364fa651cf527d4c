"""The labels of folds and groups are compared by value, and a missing one is known by its type."""

import datetime
import decimal
import enum
import shutil

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxmm
from jaxmm._inputs.folds import as_labels, label_codes
from tests.results.test_released import SECOND, SECOND_DATA
from tests.samples import linear, quietly
from tests.support import assert_identical, draw, record_chunks

X, y, _ = linear(outliers=4)
ROUNDED = np.round(np.linspace(-2.4, 2.4, 80))
Site = enum.Enum("Site", ["NORTH", "SOUTH"])

pytestmark = pytest.mark.filterwarnings("ignore::jaxmm.FitWarning")


def codes(labels):
    labels = as_labels(labels, "groups")
    return label_codes(labels, np.ones(len(labels), bool)).tolist()


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        ([0.0, -0.0, -1.0], [1, 1, 0]),
        (np.float16([0.0, -0.0, np.nan]), [0, 0, -1]),
        ([0.0, -0.0, -1.0, None], [1, 1, 0, -1]),
        (pd.Series([1, 1.0, True, "1", decimal.Decimal("1.00")]), [0, 0, 0, 1, 0]),
        ([1, "1", 1], [0, 1, 0]),
        ([2**60, 2**60 + 1, 0.5], [1, 2, 0]),
        (["None", "nan", "NaN", "NaT", "<NA>"], [3, 4, 1, 2, 0]),
        (["None", None, "nan", np.nan], [0, -1, 1, -1]),
        (["a", np.nan, "nan"], [0, -1, 1]),
        (pd.Series(["<NA>", None], dtype="string"), [0, -1]),
        (pd.Series(["None", None], dtype="category"), [0, -1]),
        (pl.Series(["None", None]), [0, -1]),
        (np.array(["None", None], np.dtypes.StringDType(na_object=None)), [0, -1]),
        ([pd.NA, pd.NaT, np.datetime64("NaT", "D"), decimal.Decimal("sNaN"), 1], [-1] * 4 + [0]),
        (pd.Series([("a", 0.0), ("a", -0.0), ("a", float("nan")), ("a", np.nan)]), [0, 0, 1, 1]),
        (pd.Series([{"a"}, {"b"}, {"a"}]), [0, 1, 0]),
        ([Site.SOUTH, Site.NORTH, Site.SOUTH], [1, 0, 1]),
        (np.array([b"\xb5", b"a", b"\xb5"]), [1, 0, 1]),
        (
            [datetime.datetime.fromisoformat(f"2024-01-01T{x}") for x in ("12:00Z", "13:00+01:00")],
            [0, 0],
        ),
    ],
)
def test_labels_are_told_apart_by_value(labels, expected):
    assert codes(labels) == expected


def test_labels_keep_the_numbers_and_so_the_folds_that_they_had():
    numbers = np.random.default_rng(0).integers(-20, 120, 200)
    for labels in (numbers, numbers / 8, numbers.astype(str), numbers.astype("M8[D]")):
        by_text = np.unique(labels.astype(str), return_inverse=True)[1].tolist()
        assert codes(labels) == codes(labels.astype(object)) == by_text


CALLS = {
    "groups": lambda x: jaxmm.mm_lasso(X, y, groups=x),
    "folds": lambda x: jaxmm.mm_lasso(X, y, folds=x),
    "fit_many": lambda x: jaxmm.fit_many(jaxmm.mm_lasso, X, [y, y], groups=[x, x]),
    "own function": lambda x: jaxmm.fit_many(
        lambda X, y, folds: jaxmm.s_ridge(X, y, folds=folds), X, [y, y], folds=x
    ),
    "regressor": lambda x: jaxmm.sklearn.MMLasso().fit(X, y, groups=x).fit_,
}


@pytest.mark.way("never")
@pytest.mark.parametrize("name", CALLS)
def test_a_fit_takes_both_zeros_for_one_and_none_for_a_word(name):
    assert np.ptp(np.signbit(ROUNDED[ROUNDED == 0]).astype(int))
    expected = quietly(CALLS[name], ROUNDED + 0)
    assert_identical(CALLS[name](ROUNDED), expected)
    if name != "regressor":  # whose splitter sorts the labels for itself
        words = dict(zip([-1, -2, 0, 1, 2], ["<NA>", "NaN", "NaT", "None", "nan"], strict=True))
        assert_identical(CALLS[name]([words[x] for x in ROUNDED]), expected)


def test_a_regressor_takes_numbers_among_text():
    groups = pd.Series([i // 4 if i % 2 else f"batch {i // 4}" for i in range(80)])
    assert jaxmm.sklearn.MMLasso().fit(X, y, groups=groups).outliers_[:4].all()


def test_a_checkpoint_tells_the_word_from_the_missing_label(tmp_path):
    def fit(label):
        groups = pd.Series([label, *"abcde" * 6][:30], dtype=object)
        return jaxmm.fit_many(jaxmm.mm_lasso, *draw(2), groups=[groups] * 2, checkpoint=tmp_path)

    assert (fit(None).status == jaxmm.Status.INVALID_ARGUMENT).all()
    with pytest.raises(ValueError, match="differs in groups"):
        fit("None")


@pytest.mark.parametrize(
    ("name", "folds"),
    [
        ("text_folds", pd.Series(list("abc" * 10), dtype=object)),
        ("mixed_folds", [1, 2, "blank"] * 10),
    ],
)
def test_released_checkpoints_know_their_labels(tmp_path, monkeypatch, name, folds):
    folder, chunks = shutil.copytree(SECOND / name, tmp_path / "run"), record_chunks(monkeypatch)
    X, y = SECOND_DATA["X"][:2, :30], SECOND_DATA["y"][:2, :30]
    with pytest.warns(jaxmm.FitWarning, match="2 of the fits .* came from jaxmm 0.2.0"):
        jaxmm.fit_many(jaxmm.mm_lasso, X, y, folds=folds, checkpoint=folder)
    assert chunks == []
    with pytest.raises(ValueError, match="differs in folds"):
        jaxmm.fit_many(jaxmm.mm_lasso, X, y, folds=sorted(folds, key=str), checkpoint=folder)
