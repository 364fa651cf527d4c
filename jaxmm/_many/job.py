"""A checked call to `fit_many`, and the arrays that it hands to the estimator."""

import dataclasses
import functools
import inspect
import numbers
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmm._calibration.model import Result
from jaxmm._estimators.calibrate import calibrate
from jaxmm._inputs.arrays import as_numbers, is_traced, on_host
from jaxmm._inputs.axis import Labelled, read_axis
from jaxmm._inputs.data import (
    centre,
    centre_intercept,
    check_by_row,
    check_range,
    without_weightless,
)
from jaxmm._inputs.folds import (
    CountedFolds,
    check_column_groups,
    check_folds,
    check_groups,
    label_codes,
    label_text,
)
from jaxmm._inputs.keywords import as_keys, check_start, key_from_seed
from jaxmm._inputs.pretreatments import as_static
from jaxmm._many import datasets
from jaxmm._many.datasets import DataSets, check_column_labels, check_data_sets, naming_data_set
from jaxmm._records.options import Options
from jaxmm._records.request import TRACED_FOLDS
from jaxmm._records.status import Status
from jaxmm._run import padding
from jaxmm._spectra.channels import Axis

# These may be traced, so a new value compiles nothing, and each data set may have its own.
_NUMERIC = ("lam", "key", "scale", "init", "c1", "penalty_weights")
Arrays = dict[str, Any]  # an estimator's arguments, by name
_NUMBERS = {"sample_weight", "noise"}


@dataclasses.dataclass(frozen=True)
class Call:
    """An estimator with its static keywords. A new value compiles anew."""

    estimator: Callable[..., Result]
    # With each value's type, since 1 == True and the estimator accepts only one of them.
    static: tuple[tuple[str, Any, type], ...]
    key_impl: Any  # keys travel as plain integers, which NumPy can hold
    code: str | None = None  # for a function of the user's, a digest of what it computes now
    axis: Axis | None = None  # for `calibrate`, since X travels without its labels

    def __repr__(self) -> str:
        """The same in every process, unlike that of a function."""
        return f"Call{self.name, self.static, self.key_impl, self.code, self.axis}"

    @property
    def name(self) -> str:
        return getattr(self.estimator, "__name__", type(self.estimator).__name__)

    @property
    def keywords(self) -> dict[str, Any]:
        return {name: value for name, value, _ in self.static}

    @property
    def is_ours(self) -> bool:
        return is_ours(self.estimator)

    @property
    def is_penalised(self) -> bool:
        return "lam" in inspect.signature(self.estimator).parameters

    def with_keywords(self, arrays: dict[str, Any]) -> dict[str, Any]:
        """All the keywords, as the estimator takes them."""
        if "key" in arrays:
            arrays = arrays | {"key": jax.random.wrap_key_data(arrays["key"], impl=self.key_impl)}
        return self.keywords | arrays

    def __call__(self, X: Any, y: Any, **arrays: Any) -> Result:
        X = X if self.axis is None else Labelled(X, self.axis)
        fit = self.estimator(X, y, **self.with_keywords(arrays))
        if not isinstance(fit, Result):
            raise ValueError(
                "estimator must return a jaxmm.Fit or a jaxmm.Calibration, not"
                f" {type(fit).__name__}."
            )
        return fit


def is_ours(estimator: Callable[..., Result]) -> bool:
    """Whether this is one of jaxmm's estimators, not a function around one."""
    # Unlike `__module__`, a wrapper does not copy these.
    return getattr(estimator, "__globals__", {}).get("__name__", "").startswith("jaxmm.")


def without_partial(
    estimator: Any, keywords: dict[str, Any]
) -> tuple[Callable[..., Result], dict[str, Any]]:
    """The function inside a `functools.partial`, and all the keywords for it."""
    if isinstance(estimator, type) or not callable(estimator):
        raise ValueError(
            f"estimator must be a function such as jaxmm.mm_lasso, not {type(estimator).__name__}."
            " The order of the arguments is fit_many(estimator, X, y)."
        )
    while isinstance(estimator, functools.partial) and not estimator.args:
        estimator, keywords = estimator.func, estimator.keywords | keywords
    return _hashable(estimator, "estimator"), dict(keywords)


def take_compile(keywords: dict[str, Any]) -> bool | None:
    """Remove `Options.compile`, which is no part of a program or of a checkpoint's job."""
    if not isinstance(options := keywords.get("options"), Options):
        return None
    keywords["options"] = dataclasses.replace(options, compile=None)
    return options.compile


def split_keywords(
    estimator: Callable[..., Result], keywords: dict[str, Any], each: Mapping[str, Any] | None
) -> tuple[Call, dict[str, Any], dict[str, Any]]:
    """The call, the arrays that all data sets share, and those with one entry a data set."""
    each = {} if each is None else each
    if not isinstance(each, Mapping):
        raise ValueError(f'each must be a dict, such as {{"lam": lams}}, not {each!r}.')
    for name in each:
        if name not in _NUMERIC:
            raise ValueError(
                f"each cannot vary {name!r}. It can vary only {', '.join(_NUMERIC)}. To vary"
                " `mask`, `folds`, `groups`, `sample_weight` or `noise`, pass it as an ordinary"
                " keyword with one entry per data set."
            )
        if keywords.get(name) is not None:
            raise ValueError(f"{name} is given both as a keyword and in `each`. Drop one.")

    static, shared = {}, {}
    for name, value in keywords.items():
        if value is None and name in _NUMERIC:
            continue
        if name == "column_groups" and np.ndim(value) == 1:  # labels may be text
            value = check_column_groups(value, len(value))
        if name == "pretreatments" and is_ours(estimator):
            value = as_static(value)
        is_array = isinstance(value, np.ndarray | jax.Array)
        if name in _NUMERIC or (is_array and value.ndim):
            shared[name] = _as_arrays(value, name)
        else:
            static[name] = value.item() if is_array else _hashable(value, name)
    varying = {name: _as_arrays(value, name) for name, value in each.items()}
    key = as_keys(each.get("key", keywords.get("key")))
    if is_ours(estimator):  # a default that is spelt out must not call for another program
        usual = keyword_defaults(estimator) | {"options": Options()}
        static = {k: x for k, x in static.items() if not _is_same(x, usual.get(k, ...))}
        key = key_from_seed(0) if key is None else key
    call = Call(
        estimator,
        tuple((name, static[name], type(static[name])) for name in sorted(static)),
        None if key is None else jax.random.key_impl(key),
    )
    return call, shared, varying


def count_entries(varying: dict[str, Any]) -> dict[str, int]:
    """The number of data sets according to each array of `each`."""
    counts = {}
    for path, x in jax.tree.leaves_with_path(varying):
        label = f"each{jax.tree_util.keystr(path)}"
        if x.ndim <= (path[0].key == "key"):
            raise ValueError(f"{label} must have one entry per data set, but is a single value.")
        counts[label] = len(x)
    return counts


def is_passed_whole(value: Any) -> bool:
    """Whether a function of the user's can take this as it is: as numbers, or compiled in."""
    if isinstance(value, np.ndarray):
        return value.dtype.kind not in "OSUTMm"
    return isinstance(value, jax.Array | Hashable)


def is_count(folds: Any) -> bool:
    """Whether `folds` is meant as a number of folds. If not, it holds labels."""
    return isinstance(folds, numbers.Number) or getattr(folds, "ndim", None) == 0


def keyword_defaults(estimator: Callable[..., Result]) -> dict[str, Any]:
    """The values of the keywords that a call may leave out."""
    parameters = inspect.signature(estimator).parameters.values()
    return {p.name: p.default for p in parameters if p.default is not p.empty}


def _is_same(value: Any, default: Any) -> bool:
    return type(value) is type(default) and value == default


def _as_arrays(value: Any, name: str) -> Any:
    if name == "key":
        return on_host(jax.random.key_data(as_keys(value)))
    if name not in _NUMERIC:
        return on_host(value)
    if name != "init":
        return _as_floats(value, name)
    intercept, coef = check_start(value)
    return _as_floats(intercept, name), _as_floats(coef, name)


def _as_floats(value: Any, name: str) -> np.ndarray:
    array = on_host(as_numbers(value, name))
    return array if array.dtype.kind == "f" else array.astype(np.float64)


def _hashable(value: Any, name: str) -> Any:
    try:
        hash(value)
    except TypeError:
        raise ValueError(
            f"{name} must be an array or a hashable value, such as a number, a string or a tuple,"
            f" not {value!r}."
        ) from None
    return value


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
    estimator, given = without_partial(estimator, given)
    if is_traced((X, y, each, given)):
        raise ValueError(
            "fit_many cannot be called inside jax.jit, jax.vmap or jax.grad. To fit many data sets"
            " there, apply jax.vmap to the estimator."
        )
    compile = take_compile(given)
    by_row = {"mask": given.pop("mask", None)}
    implied = {name: x.value for name, x in given.items() if isinstance(x, Implied)}
    given |= implied
    for name in sorted(given.keys() & {*_NUMBERS, "groups"}):
        # A function of the user's may mean something else by the name, so it gets arrays whole.
        if is_ours(estimator) or not is_passed_whole(given[name]):
            by_row[name] = given.pop(name)
    by_row["folds"] = None if is_count(given.get("folds", 0)) else given.pop("folds")
    call, shared, varying = split_keywords(estimator, given, each)
    data = datasets.collect(count_entries(varying), X=X, y=y, **by_row)
    check_column_labels(X, given, each or {})
    varying_by_row = {k: x for k, x in ({"X": X, "y": y} | by_row).items() if k in data.varying}
    check_data_sets(datasets.like_frames(varying_by_row, data.shared), each or {})
    _check_shared_numbers(data)
    check_codes(data)
    if "folds" in data.shared and not call.is_ours:
        constant = as_constant(data.shared["folds"], data.rows_in_use())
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


def as_constant(labels: np.ndarray, rows: np.ndarray) -> tuple[str | None, ...]:
    """Shared labels for a function of the user's. They are compiled in, so it can count them.

    They go as text, with one spelling for each value, and None for a missing one.
    """
    codes = label_codes(labels, rows)
    names = {code: label_text(x) for code, x in zip(codes, labels, strict=True) if code >= 0}
    if len(set(names.values())) < len(names):  # such as 1 and "1"
        names = {code: f"{code:09}" for code in names}
    # The estimator cannot see a traced mask, and would count a masked row's label as a fold.
    return tuple(map(names.get, np.where(rows, codes, codes[np.argmax(rows)])))


def check_codes(data: DataSets) -> None:
    for index, labels in enumerate(data.varying.get("folds", ())):
        count = label_codes(labels, data.rows(index)).max(initial=-1) + 1
        with naming_data_set(index):
            if count > TRACED_FOLDS:
                raise ValueError(
                    f"folds has {count} distinct labels, but labels that differ between data sets"
                    f" may name at most {TRACED_FOLDS} folds. Merge some of the folds, or pass the"
                    " labels as `groups` instead."
                )
