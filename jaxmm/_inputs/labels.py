"""Where two arguments both carry labels, of rows, columns or data sets, those must agree.

Labels are compared as text, which is how a Fit keeps them. Unequal lengths pass here, since the
checks of shapes have the better message.
"""

import re
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

from jaxmm._inputs import frames
from jaxmm._inputs.arrays import is_list_of_containers
from jaxmm._warning import warn

Names = tuple[str, ...]

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,3})?")
_BY_POSITION = "or pass .to_numpy() to match by position."


class Labels(NamedTuple):
    """Those of one argument along one axis.

    If either side is `lenient`, a library's default numbering may stand against other labels, with
    a warning. It never may against the same numbers in another order.
    """

    owner: str
    names: Names
    lenient: bool = False


def as_text(labels: Any) -> Names:
    return tuple(map(str, labels))


def along_columns(x: Any, owner: str) -> Iterator[Labels]:
    """The labels of the last axis: a frame's columns, a Series' index, or those in a list."""
    if frames.is_frame(x):
        yield Labels(owner, as_text(x.columns))
    elif frames.has_index(x):
        yield Labels(owner, as_text(x.index), lenient=True)
    elif is_list_of_containers(x):
        for i, entry in enumerate(x):
            yield from along_columns(entry, f"{owner}[{i}]")


def column_names(X: Any) -> Names | None:
    """The names that a fit to X keeps: those of a frame, or of the Series that are its rows."""
    if frames.is_frame(X):
        return as_text(X.columns)
    found = (labels.names for labels in along_columns(X, "X"))
    return next((names for names in found if not is_numbering(names)), None)


def check_columns(**arguments: Any) -> None:
    """The last axis of each of the `arguments` runs over the same columns."""
    check_same("Column", [x for name in arguments for x in along_columns(arguments[name], name)])


def check_same(kind: str, labelled: Sequence[Labels]) -> None:
    if len(labelled) < 2:
        return
    expected = next((x for x in labelled if not is_numbering(x.names)), labelled[0])
    for found in labelled:
        if (j := first_difference(found, expected)) is not None:
            raise ValueError(
                f"{kind} {j} is {found.names[j]!r} in {found.owner} but {expected.names[j]!r} in"
                f" {expected.owner}. Give both the same labels in the same order, {_BY_POSITION}"
            )


def check_fitted_columns(x: Any, name: str, fitted: Names | None, *, lenient: bool = False) -> None:
    """The last axis of `x` runs over the columns that were `fitted`."""
    if fitted is None:
        return check_columns(**{name: x})
    for found in along_columns(x, name):
        if (j := first_difference(found, Labels("the fit", fitted, lenient))) is not None:
            raise ValueError(
                f"Column {j} of {found.owner} is {found.names[j]!r}, but {fitted[j]!r} was fitted"
                f" there. Select the fitted columns in their order, {_BY_POSITION}"
            )


def check_rows(arguments: dict[str, Any], *, lenient: bool = False) -> None:
    """The first axis of each of the `arguments` runs over the same rows."""
    indexes = {name: x.index for name, x in arguments.items() if frames.has_index(x)}
    first = next(iter(indexes.values()), None)
    if all(index.equals(first) for index in indexes.values()):
        return
    labelled = [Labels(name, as_text(index), lenient) for name, index in indexes.items()]
    expected = next((x for x in labelled if not (lenient and is_numbering(x.names))), labelled[0])
    for found in labelled:
        if (i := first_difference(found, expected)) is not None:
            raise ValueError(
                f"The pandas indexes of {expected.owner} and {found.owner} disagree, first at row"
                f" {i} ({expected.names[i]} and {found.names[i]}). Align them with"
                f" {found.owner}.loc[{expected.owner}.index], {_BY_POSITION}"
            )


def first_difference(a: Labels, b: Labels) -> int | None:
    """Where the two disagree, or None if they may be matched by position."""
    if len(a.names) != len(b.names) or a.names == b.names:
        return None
    ours, theirs = _comparable(a.names), _comparable(b.names)
    numbered = [x for x in (a, b) if is_numbering(x.names)]
    if ours == theirs or len(numbered) == 2:
        return None
    if numbered and (a.lenient or b.lenient) and set(ours) != set(theirs):
        other = b if numbered[0] is a else a
        warn(
            f"The labels of {numbered[0].owner} only count from 0, unlike those of {other.owner},"
            " so the two are matched by position. Give both the same labels, or pass .to_numpy()."
        )
        return None
    return next(j for j, (x, y) in enumerate(zip(ours, theirs, strict=True)) if x != y)


def _comparable(names: Names) -> list[Any]:
    """1100, 1100.0 and "1100" are one wavelength, unless only their spelling tells two apart."""
    values = [Decimal(name) if _NUMBER.fullmatch(name) else name for name in names]
    return values if len(set(values)) == len(set(names)) else list(names)


def is_numbering(names: Names) -> bool:
    """Whether these are what pandas or polars makes up when it is given no labels."""
    return any(
        all(name == f"{prefix}{j}" for j, name in enumerate(names)) for prefix in ("", "column_")
    )
