"""A checked call to `fit_many`, and the arrays that it hands to the estimator."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmm._estimators.calibrate import calibrate
from jaxmm._inputs import padding
from jaxmm._inputs.arrays import is_traced, on_host
from jaxmm._inputs.axis import read_axis
from jaxmm._inputs.folds import CountedFolds, check_folds, check_groups
from jaxmm._inputs.keys import key_from_seed
from jaxmm._inputs.label_codes import label_codes
from jaxmm._inputs.precision import centre, centre_intercept, check_range
from jaxmm._inputs.weights import check_by_row, without_weightless
from jaxmm._many import alignment, datasets, fold_labels, keywords
from jaxmm._many.datasets import DataSets
from jaxmm._many.keywords import Call
from jaxmm._records.status import Status

Arrays = dict[str, Any]  # an estimator's arguments, by name
_NUMBERS = {"sample_weight", "noise"}


class Implied(NamedTuple):
    """An argument by row that the others already determine, and so no part of a job's identity."""

    value: np.ndarray


@dataclasses.dataclass(frozen=True)
class Job:
    call: Call
    data: DataSets
    shared_keywords: Arrays
    varying_keywords: Arrays
    compile: bool | None
    implied: frozenset[str]

    @property
    def shares_design(self) -> bool:
        """Whether all data sets have the same X and rows, so that a chunk factorises it once."""
        return self.call.is_ours and "X" in self.data.shared and not self.data.rows_vary

    def shared(self) -> Arrays:
        """The arguments that all data sets have in common, held once."""
        return self._rounded(self.shared_keywords) | self._shared_data

    @functools.cached_property
    def _shared_data(self) -> Arrays:
        data, arrays = self.data, {}
        for name in data.shared.keys() & {"X", "y"}:
            x = data.shared[name]
            # A NaN faults the data sets that keep its row, and must not move the others' origin.
            rows = data.rows_in_use() & np.isfinite(x).reshape(len(x), -1).all(axis=1)
            check_range(x, name, rows, data.dtype)
            arrays[name] = self._converted(x, rows)
        arrays |= self._rounded({name: data.shared[name] for name in data.shared.keys() & _NUMBERS})
        if self.shares_design:
            arrays["mask"] = data.rows(0)
        if self.call.is_ours and "key" not in self.shared_keywords | self.varying_keywords:
            arrays["key"] = on_host(jax.random.key_data(key_from_seed(0)))
        if self.call.is_ours and "folds" in data.shared:
            rows = data.rows_in_use()
            arrays["folds"] = CountedFolds(*check_folds(data.shared["folds"], 1, len(rows), rows))
        if "groups" in data.shared:
            arrays["groups"] = check_groups(data.shared["groups"], "groups", data.rows_in_use())
        return arrays

    def varying(self, indices: np.ndarray, length: int) -> tuple[Arrays, np.ndarray]:
        """The other arguments, stacked and padded to `length` rows, and the faults found in them.

        An index of -1 stands for a filler, which has no rows or is NaN, so that it is soon fitted.
        """
        entries = {i: self._entry(i, length) for i in set(indices.tolist())}
        return jax.tree.map(lambda *xs: np.stack(xs), *(entries[i] for i in indices.tolist()))

    def _entry(self, index: int, length: int) -> tuple[Arrays, np.int32]:
        data, filler = self.data, index < 0
        index = max(index, 0)
        rows, fault = data.rows(index)[:length], Status.SUCCESS
        own = jax.tree.map(lambda x: x[index], self.varying_keywords)
        by_row = {}
        for name in data.varying.keys() & {"X", "y"}:
            x = data.varying[name][index][:length]
            if not _is_in_range(x, rows, data.dtype):
                fault = Status.OUT_OF_RANGE
            by_row[name] = self._converted(x, rows)
        for name in data.varying.keys() & _NUMBERS:
            by_row |= self._rounded({name: data.varying[name][index][:length]})
        for name in data.varying.keys() & {"folds", "groups"}:
            by_row[name] = label_codes(data.varying[name][index][:length], rows)
        # To the estimator, the code of a missing label is one more group.
        if "groups" in by_row and np.any(by_row["groups"][rows] < 0):
            fault = Status.INVALID_ARGUMENT
        if (self.call.is_ours or data.needs_mask) and not self.shares_design:
            by_row["mask"] = rows & (not filler)
        arrays = self._rounded(own) | padding.pad(by_row, (length, data.n_columns))
        if self.call.is_ours and (init := (self.shared_keywords | own).get("init")):
            arrays |= self._rounded({"init": _centred_start(init, self._shared_data | arrays)})
        if filler and self.shares_design:
            arrays = jax.tree.map(_blank, arrays)
        return arrays, np.int32(fault)

    def _converted(self, x: np.ndarray, rows: np.ndarray) -> Any:
        """X or y as a single call converts it. Any other function gets a plain array."""
        shift = self.call.is_ours and bool(self.call.keywords.get("fit_intercept", True))
        centred = centre(x, self.data.dtype, rows, shift)
        return centred if self.call.is_ours else centred.values

    def _rounded(self, arrays: Arrays) -> Arrays:
        def rounded(x: np.ndarray) -> np.ndarray:
            with np.errstate(over="ignore"):
                return np.asarray(x, self.data.dtype if x.dtype.kind == "f" else None)

        return jax.tree.map(rounded, arrays)


def make_job(
    estimator: Any, X: Any, y: Any, each: Mapping[str, Any] | None, given: dict[str, Any]
) -> Job:
    estimator, given = keywords.unwrap(estimator, given)
    if is_traced((X, y, each, given)):
        raise ValueError(
            "fit_many cannot be called inside jax.jit, jax.vmap or jax.grad. To fit many data sets"
            " there, apply jax.vmap to the estimator."
        )
    compile = keywords.take_compile(given)
    by_row = {"mask": given.pop("mask", None)}
    implied = {name: x.value for name, x in given.items() if isinstance(x, Implied)}
    given |= implied
    for name in sorted(given.keys() & {*_NUMBERS, "groups"}):
        # A function of the user's may mean something else by the name, so it gets arrays whole.
        if keywords.is_ours(estimator) or not keywords.is_passed_whole(given[name]):
            by_row[name] = given.pop(name)
    by_row["folds"] = None if keywords.is_count(given.get("folds", 0)) else given.pop("folds")
    call, shared, varying = keywords.split(estimator, given, each)
    data = datasets.collect(keywords.count_entries(varying), X=X, y=y, **by_row)
    alignment.check_columns(X, given, each or {})
    varying_by_row = {k: x for k, x in ({"X": X, "y": y} | by_row).items() if k in data.varying}
    alignment.check_data_sets(datasets.like_frames(varying_by_row, data.shared), each or {})
    _check_shared_numbers(data)
    fold_labels.check_codes(data)
    if "folds" in data.shared and not call.is_ours:
        constant = fold_labels.as_constant(data.shared["folds"], data.rows_in_use())
        call = dataclasses.replace(call, static=(*call.static, ("folds", constant, tuple)))
    if estimator is calibrate:
        call = dataclasses.replace(call, axis=read_axis(data.feature_names))
    return Job(call, data, shared, varying, compile, frozenset(implied))


def _check_shared_numbers(data: DataSets) -> None:
    """A fault in what all data sets share is the call's, and raises."""
    for name in data.shared.keys() & _NUMBERS:
        rows = data.rows_in_use()
        if name == "sample_weight":
            without_weightless(np.ones_like(rows), data.shared[name])
        check_by_row(data.shared[name], name, rows, data.dtype)


def _centred_start(init: tuple[Any, Any], arrays: Arrays) -> tuple[Any, Any]:
    """`init` for the centred X and y, in float64 so that large offsets cost it no digits."""
    intercept, coef = init
    if coef.shape != arrays["X"].values.shape[1:]:  # the estimator says what is wrong
        return init
    with np.errstate(all="ignore"):
        return centre_intercept(intercept, coef, arrays["X"], arrays["y"], np.float64), coef


def _is_in_range(x: np.ndarray, rows: np.ndarray, dtype: np.dtype) -> bool:
    try:
        check_range(x, "", rows, dtype)
    except ValueError:
        return not np.isfinite(x[rows]).all()  # the estimator has a better status for infinity
    return True


def _blank(x: np.ndarray) -> np.ndarray:
    return np.full_like(x, np.nan) if x.dtype.kind == "f" else x
