"""From the forms that `fit_many` accepts to one checked collection of data sets."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxmm._inputs.arrays import (
    as_numbers,
    dimensions,
    is_column,
    is_data_array,
    is_dataset,
    is_frame,
    is_list_of_containers,
    on_host,
    rows_first,
)
from jaxmm._inputs.data import check_mask, working_dtype
from jaxmm._inputs.folds import as_labels, label_codes
from jaxmm._inputs.labels import (
    Labels,
    along,
    along_columns,
    as_text,
    check_rows,
    check_same,
    column_names,
)
from jaxmm._records import limits
from jaxmm._records.request import TRACED_FOLDS

# One array a data set: a list, or an array with a leading axis, which may be memory-mapped.
Stack = list[np.ndarray] | np.ndarray


@dataclasses.dataclass(frozen=True)
class DataSets:
    """The arguments with one entry a row: X, y, and any mask, labels, weights or noise."""

    shared: dict[str, np.ndarray]
    varying: dict[str, Stack]
    lengths: np.ndarray  # (B,)
    n_columns: int
    dtype: np.dtype  # to compute in
    feature_names: tuple[str, ...] | None

    def __len__(self) -> int:
        return len(self.lengths)

    @functools.cached_property
    def needs_mask(self) -> bool:
        return "mask" in self.shared | self.varying or bool(np.ptp(self.lengths))

    @property
    def rows_vary(self) -> bool:
        return bool({"mask", "sample_weight"} & self.varying.keys())

    def rows(self, index: int) -> np.ndarray:
        """The rows that one data set keeps: not masked, and with some weight."""
        kept = np.ones(self.lengths[index], bool)
        for name in ("mask", "sample_weight"):
            x = self.varying[name][index] if name in self.varying else self.shared.get(name, 1)
            kept &= x != 0
        return kept

    def rows_in_use(self) -> np.ndarray:
        """The rows of a shared argument that any data set keeps."""
        return np.any([self.rows(i) for i in range(len(self) if self.rows_vary else 1)], axis=0)


def collect(counts: dict[str, int], **arguments: Any) -> DataSets:
    """Check the shapes and types of the row-wise `arguments`. Their values are not read.

    `counts` holds the number of data sets according to each other argument that has a say.
    """
    arguments = {name: x for name, x in arguments.items() if x is not None or name in ("X", "y")}
    shared: dict[str, np.ndarray] = {}
    varying: dict[str, Stack] = {}
    for name, value in arguments.items():
        array = _convert(value, name, _shared_length(shared))
        if isinstance(array, np.ndarray) and array.ndim == _rank(name):
            shared[name] = array
        else:
            varying[name] = array
    _check_aligned(like_frames(arguments, shared))
    count = _common_count(counts | {name: len(x) for name, x in varying.items()})

    def entries(name: str) -> Stack:
        """The distinct shapes and types of an argument: all entries of a list, else one."""
        if name in shared:
            return [shared[name]]
        return varying[name] if isinstance(varying[name], list) else [varying[name][0]]

    lengths = {name: np.broadcast_to([len(x) for x in entries(name)], count) for name in arguments}
    _check_lengths(lengths)
    return DataSets(
        shared,
        varying,
        lengths["X"],
        _common_width(entries("X")),
        working_dtype(*entries("X"), *entries("y")),
        _names(arguments["X"]),
    )


def like_frames(arguments: dict[str, Any], shared: dict[str, np.ndarray]) -> dict[str, Any]:
    """With the rows of each DataArray on its first axis, and the data sets on its second."""

    def turned(x: Any, name: str) -> Any:
        if is_data_array(x) and x.ndim == 2 and name != "X":
            return x if len(x) == _shared_length(shared) else x.T  # as `_convert` reads it
        return rows_first(x, -2)

    return {name: turned(x, name) for name, x in arguments.items()}


def _shared_length(shared: dict[str, np.ndarray]) -> int | None:
    return len(shared["X"]) if "X" in shared else None


def _rank(name: str) -> int:
    return 2 if name == "X" else 1


def is_list_of_data_sets(value: Any, name: str) -> bool:
    if not isinstance(value, list | tuple):
        return False
    depth, first = 0, value
    while isinstance(first, list | tuple) and first:
        depth, first = depth + 1, first[0]
    return not value or is_dataset(first) or depth + len(np.shape(first)) > _rank(name)


def _convert(value: Any, name: str, n_shared: int | None) -> Stack:
    """One array of the argument's own rank, or a stack of them."""
    if is_list_of_data_sets(value, name):
        return [_convert_entry(entry, name, index) for index, entry in enumerate(value)]
    array = _as_array(value, name)
    if name == "y" and array.ndim == 3 and array.shape[2] == 1:
        array = array[..., 0]
    if array.ndim - _rank(name) not in (0, 1):
        axes = "n, p" if name == "X" else "n"
        raise ValueError(
            f"{name} has shape {array.shape}. Pass one {name} for all data sets, a stack of shape"
            f" (data sets, {axes}), or a list."
        )
    if name == "X" or array.ndim == 1:
        return array
    if is_frame(value):
        return array.T
    if array.shape == (n_shared, n_shared):
        raise ValueError(
            f"{name} is square, so it is unclear whether its rows or its columns are the data sets."
            f" Pass list({name}.T) if each column is a data set, or list({name}) if each row is."
        )
    return array.T if len(array) == n_shared else array


def _convert_entry(entry: Any, name: str, index: int) -> np.ndarray:
    with naming_data_set(index):
        array = _as_array(entry, name)
        if name == "y" and array.shape[1:] == (1,):
            array = array[:, 0]
        if array.ndim != _rank(name):
            wanted = "(n, p)" if name == "X" else "(n,)"
            raise ValueError(f"{name} must have shape {wanted}, not {array.shape}.")
    return array


def _as_array(value: Any, name: str) -> np.ndarray:
    if name in ("folds", "groups"):  # labels may be text
        return as_labels(value, name)
    array = on_host(as_numbers(value, name))
    if name == "mask" and array.dtype != bool:
        return np.reshape(check_mask(array.reshape(-1), array.size), array.shape)
    if name in ("sample_weight", "noise") and array.dtype.kind != "f":
        return array.astype(np.float64)
    return array


@contextlib.contextmanager
def naming_data_set(index: int) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"Data set {index}: {error}") from None


def _check_aligned(arguments: dict[str, Any]) -> None:
    lists = {name: x for name, x in arguments.items() if is_list_of_data_sets(x, name)}
    check_rows(arguments)
    for index, entries in enumerate(zip(*lists.values(), strict=False)):
        with naming_data_set(index):
            check_rows(arguments | dict(zip(lists, entries, strict=True)))


def _common_count(counts: dict[str, int]) -> int:
    if not counts:
        raise ValueError(
            "X and y hold one data set, but fit_many is for several. Call the estimator itself, or"
            " pass a list of data sets or an array that stacks them."
        )
    (first, count), *others = counts.items()
    for name, other in others:
        if other != count:
            raise ValueError(
                f"{first} holds {count} data sets but {name} holds {other}. Give both the same"
                " number of data sets."
            )
    if count == 0:
        raise ValueError(f"{first} holds no data sets.")
    limits.check(count, limits.DATA_SETS, f"The number of data sets in {first}")
    return count


def _check_lengths(lengths: dict[str, np.ndarray]) -> None:
    expected = lengths["X"]
    for name, found in lengths.items():
        for i in np.flatnonzero(found != expected)[:1]:
            raise ValueError(
                f"Data set {i}: X has {expected[i]} rows but {name} has {found[i]}. Give one value"
                " per row."
            )
    if not expected.any():
        raise ValueError("X is empty. It needs rows and columns.")


def _common_width(Xs: Stack) -> int:
    width = Xs[0].shape[1]
    for index, X in enumerate(Xs):
        if X.shape[1] != width:
            raise ValueError(
                f"Data set {index} has {X.shape[1]} columns but data set 0 has {width}. Only the"
                " number of rows may differ. Call fit_many once for each set of columns."
            )
    if width == 0:
        raise ValueError("X is empty. It needs rows and columns.")
    return width


def _names(X: Any) -> tuple[str, ...] | None:
    data_sets = X if is_list_of_data_sets(X, "X") else [X]
    return next(filter(None, map(column_names, data_sets)), None)


def check_column_labels(X: Any, shared: Mapping[str, Any], each: Mapping[str, Any]) -> None:
    if is_list_of_data_sets(X, "X"):
        labelled = [x for i, one in enumerate(X) for x in along_columns(one, f"data set {i}")]
    else:
        labelled = list(along_columns(X, "X"))
    for keywords in (shared, each):
        labelled += along_columns(keywords.get("penalty_weights"), "penalty_weights")
        labelled += along_columns(keywords.get("column_groups"), "column_groups")
        if keywords.get("init") is not None:
            labelled += along_columns(keywords["init"][1], "init")
    check_same("Column", labelled)


def check_data_sets(by_row: Mapping[str, Any], each: Mapping[str, Any]) -> None:
    """The data sets run along the second axis in `by_row`, and along the first in `each`."""
    labelled = [x for name in by_row for x in along(by_row[name], 1, name, lenient=True)]
    varying = {f"each[{name!r}]": x for name, x in each.items() if name != "init"}
    varying |= {f"each['init'][{i}]": x for i, x in enumerate(each.get("init", ()))}
    labelled += [x for name in varying for x in along(varying[name], 0, name, lenient=True)]
    check_same("Data set", labelled)
    # A Series' name often says what it holds, not whose it is, so only a reordering is a mistake.
    for listed in _names_of_series({**by_row, **varying}):
        check_same("Data set", [*(x for x in labelled if {*x.names} == {*listed.names}), listed])
        labelled.append(listed)


def _is_series(x: Any) -> bool:
    return is_column(x) or len(dimensions(x)) == 1


def _names_of_series(arguments: Mapping[str, Any]) -> Iterator[Labels]:
    for name, x in arguments.items():
        if is_list_of_containers(x) and all(map(_is_series, x)):
            yield Labels(name, as_text(getattr(series, "name", None) for series in x))


def check_fold_counts(data: DataSets) -> None:
    for index, labels in enumerate(data.varying.get("folds", ())):
        count = label_codes(labels, data.rows(index)).max(initial=-1) + 1
        with naming_data_set(index):
            if count > TRACED_FOLDS:
                raise ValueError(
                    f"folds has {count} distinct labels, but labels that differ between data sets"
                    f" may name at most {TRACED_FOLDS} folds. Merge some of the folds, or pass the"
                    " labels as `groups` instead."
                )
