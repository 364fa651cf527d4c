"""Which labels of a call to `fit_many` run over the columns, and which over the data sets."""

from collections.abc import Iterator, Mapping
from typing import Any

from jaxmm._inputs import frames
from jaxmm._inputs.arrays import is_list_of_containers
from jaxmm._inputs.labels import Labels, along, along_columns, as_text, check_same
from jaxmm._many.datasets import is_list_of_data_sets


def check_columns(X: Any, shared: Mapping[str, Any], each: Mapping[str, Any]) -> None:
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
    return frames.is_column(x) or len(frames.axes(x)) == 1


def _names_of_series(arguments: Mapping[str, Any]) -> Iterator[Labels]:
    for name, x in arguments.items():
        if is_list_of_containers(x) and all(map(_is_series, x)):
            yield Labels(name, as_text(getattr(series, "name", None) for series in x))
