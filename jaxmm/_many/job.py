"""A call to `fit_many`, as the call of a single data set and the arrays that vary between them."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmm._estimators.calling import check_of, seconds_of_lanes
from jaxmm._inputs.arrays import is_traced, on_host
from jaxmm._inputs.data import (
    centre,
    centre_intercept,
    check_by_row,
    check_range,
    without_weightless,
)
from jaxmm._inputs.folds import (
    check_groups,
    label_codes,
)
from jaxmm._inputs.keywords import as_keys, key_from_seed
from jaxmm._many import datasets
from jaxmm._many.datasets import (
    DataSets,
    check_column_labels,
    check_data_sets,
    check_fold_counts,
)
from jaxmm._many.digests import digest_program
from jaxmm._many.keywords import (
    Arrays,
    as_constant,
    count_entries,
    is_count,
    is_passed_whole,
    split_keywords,
    take_compile,
    with_keys,
    without_partial,
)
from jaxmm._records.status import Status
from jaxmm._results.result import Result, take
from jaxmm._run import padding
from jaxmm._run.call import Call, Procedure
from jaxmm._run.padding import Size

_DEFAULT_LANES = 96  # a function of the user's is taken to cost as much as a default fit
_NUMBERS = {"sample_weight", "noise"}


def _apply(own: "OwnFunction", arrays: Arrays) -> Result:
    fit = own.function(arrays["X"], arrays["y"], **own.keywords | _without(arrays, "X", "y"))
    if not isinstance(fit, Result):
        raise ValueError(
            f"estimator must return a jaxmm.Fit or a jaxmm.Calibration, not {type(fit).__name__}."
        )
    return fit


@dataclasses.dataclass(frozen=True)
class OwnFunction(Procedure):
    """A function of the user's. Its use of its arguments is unknown, so they are not padded."""

    function: Callable[..., Result]
    # With each value's type, since 1 == True and the function may accept only one of them.
    fixed: tuple[tuple[str, Any, type], ...]
    code: str | None = None  # a digest of what it computes now

    stages, record, is_ours = (_apply,), dict, False

    @property
    def static(self) -> tuple[Hashable, ...]:
        return (self,)

    @property
    def keywords(self) -> dict[str, Any]:
        return {name: value for name, value, _ in self.fixed}

    def seconds(self, shape: Size) -> float:
        return seconds_of_lanes(_DEFAULT_LANES, shape)

    def bucket(self, shape: Size) -> Size:
        return shape


class Implied(NamedTuple):
    """An argument by row that the others already determine, and so no part of a job's identity."""

    value: np.ndarray


@dataclasses.dataclass(frozen=True)
class Job:
    """A call to `fit_many`: the `call` that a single data set would make, and each one's arrays."""

    estimator: Callable[..., Result]
    data: DataSets
    static_keywords: dict[str, Any]
    shared_keywords: Arrays
    varying_keywords: Arrays
    key_impl: Any  # keys travel as plain integers, which NumPy can stack
    compile: bool | None
    implied: frozenset[str]

    @property
    def name(self) -> str:
        return getattr(self.estimator, "__name__", type(self.estimator).__name__)

    @property
    def is_ours(self) -> bool:
        return check_of(self.estimator) is not None

    @property
    def shares_design(self) -> bool:
        """Whether all data sets have the same X and rows, so that a chunk factorises it once."""
        return self.is_ours and "X" in self.data.shared and not self.data.rows_vary

    @functools.cached_property
    def call(self) -> Call:
        return self.checked(int(self.data.lengths.max()))

    def checked(self, length: int) -> Call:
        """The call for a data set of `length` rows, by the estimator's own checks.

        They see the values of what is shared, and raise as in a single call. Of the rest they see
        the shapes, as under `vmap`, and the program reports any fault.
        """
        data, shape = self.data, (length, self.data.n_columns)
        known = self._rounded(self.shared_keywords)
        if (check := check_of(self.estimator)) is None:
            return self._own_call(known, shape)
        known = with_keys(known, self.key_impl) | _without(data.shared, "X", "y")
        known |= dict.fromkeys(data.varying.keys() & _NUMBERS, np.ones(length))  # any valid ones
        unknown = {"X": np.zeros(shape, data.dtype), "y": np.zeros(length, data.dtype)}
        unknown |= dict.fromkeys(
            data.varying.keys() & {"folds", "groups"}, np.zeros(length, np.int32)
        )
        unknown |= self._rounded(take(self.varying_keywords, 0))
        if data.shared:  # a row that no data set uses may hold anything there
            known["mask"] = data.rows_in_use()
        else:
            unknown["mask"] = np.ones(length, bool)
        calls = []

        def check_traced(unknown: Arrays) -> None:
            call = check(**self.static_keywords | known | with_keys(unknown, self.key_impl))
            calls.append(call._replace(arguments=jax.tree.map(_outlined, call.arguments)))

        jax.eval_shape(check_traced, unknown)
        return calls[0]._replace(procedure=calls[0].procedure.for_columns(data.feature_names))

    def _own_call(self, known: Arrays, shape: Size) -> Call:
        """A function of the user's is known by its trace, which holds all that it closes over.

        Its name or identity would let a program or a checkpoint outlive a change to a variable.
        """
        data, fixed = self.data, dict(self.static_keywords)
        if "folds" in data.shared:
            fixed["folds"] = as_constant(data.shared["folds"], data.rows_in_use())
        typed = tuple((name, fixed[name], type(fixed[name])) for name in sorted(fixed))
        own = OwnFunction(self.estimator, typed)
        arrays = self.shared | self.entry(-1, shape[0])[0]
        known |= {"groups": arrays["groups"]} if "groups" in data.shared else {}

        def applied(known: Arrays, traced: Arrays) -> Result:
            return own.whole(with_keys(traced | known, self.key_impl))

        if known:  # so that the function can check their values
            jax.eval_shape(functools.partial(applied, known), arrays)
        code = digest_program(jax.make_jaxpr(functools.partial(applied, {}))(arrays))
        return Call(dataclasses.replace(own, code=code), arrays, shape)

    @functools.cached_property
    def shared(self) -> Arrays:
        """The arguments that all data sets have in common, held once."""
        data, arrays = self.data, self._rounded(self.shared_keywords)
        if self.is_ours:
            own = {*data.varying, *self.varying_keywords, "init", "mask"}
            key = arrays.get("key", on_host(jax.random.key_data(key_from_seed(0))))
            checked = self.call.arguments._asdict() | {"key": key}
            arrays = {name: None if name in own else x for name, x in checked.items()}
            arrays["mask"] = data.rows(0) if self.shares_design else None
        else:
            for name in data.shared.keys() & _NUMBERS:
                rows = without_weightless(data.rows_in_use(), data.shared.get("sample_weight"))
                arrays[name] = check_by_row(data.shared[name], name, rows, data.dtype)
            if "groups" in data.shared:
                arrays["groups"] = check_groups(data.shared["groups"], "groups", data.rows_in_use())
        for name in data.shared.keys() & {"X", "y"}:
            x = data.shared[name]
            # A NaN faults the data sets that keep its row, and must not move the others' origin.
            rows = data.rows_in_use() & np.isfinite(x).reshape(len(x), -1).all(axis=1)
            check_range(x, name, rows, data.dtype)
            arrays[name] = self._centred(x, rows)
        return arrays

    def varying(self, indices: np.ndarray, length: int) -> tuple[Arrays, np.ndarray]:
        """The `entry` of each of `indices`, stacked."""
        found = {i: self.entry(i, length) for i in set(indices.tolist())}
        return jax.tree.map(lambda *xs: np.stack(xs), *(found[i] for i in indices.tolist()))

    def entry(self, index: int, length: int) -> tuple[Arrays, np.int32]:
        """A data set's own arguments, padded to `length` rows, and any fault that the host finds.

        An index of -1 stands for a filler, which has no rows or is NaN, so that it is soon fitted.
        """
        data, filler, index = self.data, index < 0, max(index, 0)
        rows, fault = data.rows(index)[:length], Status.SUCCESS
        own, by_row = take(self.varying_keywords, index), {}
        for name in data.varying.keys() - {"mask"}:
            x = data.varying[name][index][:length]
            if name in ("X", "y"):
                by_row[name] = self._centred(x, rows)
                fault = fault if _is_in_range(x, rows, data.dtype) else Status.OUT_OF_RANGE
            elif name in _NUMBERS:
                by_row[name] = self._rounded(x)
            elif not self.is_ours or getattr(self.call.arguments, name) is not None:
                by_row[name] = label_codes(x, rows)
        # To the estimator, the code of a missing label is one more group.
        if "groups" in by_row and np.any(by_row["groups"][rows] < 0):
            fault = Status.INVALID_ARGUMENT
        if (self.is_ours or data.needs_mask) and not self.shares_design:
            by_row["mask"] = rows & (not filler)
        arrays = self._rounded(own) | padding.pad(by_row, (length, data.n_columns))
        if self.is_ours and (init := (self.shared_keywords | own).get("init")):
            X, y = ((self.shared | arrays)[name] for name in "Xy")
            with np.errstate(all="ignore"):  # in float64, so that large offsets cost it no digits
                start = centre_intercept(init[0], init[1], X, y, np.float64), init[1]
            arrays["init"] = self._rounded(start)
        if filler and self.shares_design:
            arrays = jax.tree.map(_blank, arrays)
        return arrays, np.int32(fault)

    def _centred(self, x: np.ndarray, rows: np.ndarray) -> Any:
        """X or y as a single call has it. A function of the user's gets a plain array."""
        shift = self.is_ours and bool(self.static_keywords.get("fit_intercept", True))
        centred = centre(x, self.data.dtype, rows, shift)
        return centred if self.is_ours else centred.values

    def _rounded(self, arrays: Any) -> Any:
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
        if check_of(estimator) or not is_passed_whole(given[name]):
            by_row[name] = given.pop(name)
    by_row["folds"] = None if is_count(given.get("folds", 0)) else given.pop("folds")
    static, shared, varying = split_keywords(estimator, given, each)
    data = datasets.collect(count_entries(varying), X=X, y=y, **by_row)
    check_column_labels(X, given, each or {})
    varying_by_row = {k: x for k, x in ({"X": X, "y": y} | by_row).items() if k in data.varying}
    check_data_sets(datasets.like_frames(varying_by_row, data.shared), each or {})
    check_fold_counts(data)
    key = as_keys((each or {}).get("key", given.get("key")))
    key = key_from_seed(0) if key is None and check_of(estimator) else key
    impl = None if key is None else jax.random.key_impl(key)
    return Job(estimator, data, static, shared, varying, impl, compile, frozenset(implied))


def _without(arrays: Arrays, *names: str) -> Arrays:
    return {name: x for name, x in arrays.items() if name not in names}


def _outlined(x: Any) -> Any:
    return jax.ShapeDtypeStruct(x.shape, x.dtype) if is_traced(x) else x


def _is_in_range(x: np.ndarray, rows: np.ndarray, dtype: np.dtype) -> bool:
    try:
        check_range(x, "", rows, dtype)
    except ValueError:
        return not np.isfinite(x[rows]).all()  # the estimator has a better status for infinity
    return True


def _blank(x: np.ndarray) -> np.ndarray:
    return np.full_like(x, np.nan) if x.dtype.kind == "f" else x
