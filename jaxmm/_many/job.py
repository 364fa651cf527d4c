"""A checked call to `fit_many`, and the arrays that it hands to the estimator."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxmm import _data
from jaxmm._many import datasets, keywords, labels
from jaxmm._many.datasets import DataSets
from jaxmm._many.keywords import Call
from jaxmm._status import Status

Arrays = dict[str, Any]  # an estimator's arguments, by name


@dataclasses.dataclass(frozen=True)
class Job:
    call: Call
    data: DataSets
    shared_keywords: Arrays
    varying_keywords: Arrays

    def shared(self) -> Arrays:
        """The arguments that all data sets have in common, held once."""
        return self._rounded(self.shared_keywords) | self._shared_data

    @functools.cached_property
    def _shared_data(self) -> Arrays:
        arrays = {}
        for name in self.data.shared.keys() & {"X", "y"}:
            x = self.data.shared[name]
            # A NaN faults the data sets that keep its row, and must not move the others' origin.
            rows = self.data.rows_in_use() & np.isfinite(x).reshape(len(x), -1).all(axis=1)
            _data.check_range(x, name, rows, self.data.dtype)
            arrays[name] = self._converted(x, rows)
        return arrays

    def varying(self, indices: np.ndarray, length: int) -> tuple[Arrays, np.ndarray]:
        """The other arguments, stacked and padded to `length` rows, and the faults found in them.

        An index of -1 stands for a filler, whose rows are all masked so that it is soon fitted.
        """
        entries = {i: self._entry(i, length) for i in set(indices.tolist())}
        return jax.tree.map(lambda *xs: np.stack(xs), *(entries[i] for i in indices.tolist()))

    def _entry(self, index: int, length: int) -> tuple[Arrays, np.int32]:
        data, filler = self.data, index < 0
        index = max(index, 0)
        rows, fault = data.rows(index)[:length], Status.SUCCESS
        own = jax.tree.map(lambda x: x[index], self.varying_keywords)
        arrays = self._rounded(own)
        for name in data.varying.keys() & {"X", "y"}:
            x = data.varying[name][index][:length]
            if not _is_in_range(x, rows, data.dtype):
                fault = Status.OUT_OF_RANGE
            arrays[name] = self._converted(_padded(x, length), _padded(rows, length))
        if self.call.is_ours and (init := (self.shared_keywords | own).get("init")):
            arrays |= self._rounded({"init": _centred_start(init, self._shared_data | arrays)})
        if "folds" in data.varying:
            codes = _data.label_codes(data.varying["folds"][index][:length], rows)
            arrays["folds"] = _padded(codes, length)
        if self.call.is_ours or data.needs_mask:
            arrays["mask"] = _padded(rows & (not filler), length)
        return arrays, np.int32(fault)

    def _converted(self, x: np.ndarray, rows: np.ndarray) -> Any:
        """X or y as a single call converts it. Any other function gets a plain array."""
        shift = self.call.is_ours and bool(self.call.keywords.get("fit_intercept", True))
        centred = _data.centre(x, self.data.dtype, rows, shift)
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
    if _data.is_traced((X, y, each, given)):
        raise ValueError(
            "fit_many runs on the host, so it cannot be traced. Use jax.vmap inside jit or grad."
        )
    mask = given.pop("mask", None)
    folds = None if keywords.is_count(given.get("folds", 0)) else given.pop("folds")
    call, shared, varying = keywords.split(estimator, given, each)
    data = datasets.collect(keywords.count_entries(varying), X=X, y=y, mask=mask, folds=folds)
    labels.check_codes(data)
    if "folds" in data.shared:
        constant = labels.as_constant(data.shared["folds"], data.rows_in_use())
        call = dataclasses.replace(call, static=(*call.static, ("folds", constant, tuple)))
    return Job(call, data, shared, varying)


def _centred_start(init: tuple[Any, Any], arrays: Arrays) -> tuple[Any, Any]:
    """`init` for the centred X and y, in float64 so that large offsets cost it no digits."""
    intercept, coef = init
    if coef.shape != arrays["X"].values.shape[1:]:  # the estimator says what is wrong
        return init
    with np.errstate(all="ignore"):
        return _data.centre_intercept(intercept, coef, arrays["X"], arrays["y"], np.float64), coef


def _is_in_range(x: np.ndarray, rows: np.ndarray, dtype: np.dtype) -> bool:
    try:
        _data.check_range(x, "", rows, dtype)
    except ValueError:
        return not np.isfinite(x[rows]).all()  # the estimator has a better status for infinity
    return True


def _padded(x: np.ndarray, length: int) -> np.ndarray:
    if len(x) == length:
        return x
    return np.concatenate([x, np.zeros((length - len(x), *x.shape[1:]), x.dtype)])
