"""Where two arguments both carry labels, of rows, columns or data sets, those must agree.

Labels are compared as text, which is how a Fit keeps them. Unequal lengths pass here, since the
checks of shapes have the better message. An axis without labels has the length 0.
"""

import itertools
import re
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

from jaxmm._host.messages import warn
from jaxmm._inputs.arrays import Dimension, dimensions, is_list_of_containers

Names = tuple[str, ...]

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,3})?")
_UNNAMED = re.compile(r"None|dim_\d+")  # no dimension's name, or one that xarray has made up
_BY_POSITION = "or pass .to_numpy() to match by position."


class Labels(NamedTuple):
    """Those of one argument along one axis.

    If either side is `lenient`, a library's default numbering may stand against other labels, with
    a warning. It never may against the same numbers in another order.
    """

    owner: str
    names: Names
    lenient: bool = False
    dim: Any = None
    across: tuple[Dimension, ...] = ()  # a DataArray's other axes


def as_text(labels: Any) -> Names:
    return tuple(map(str, labels))


def along(x: Any, axis: int, owner: str, *, lenient: bool) -> Iterator[Labels]:
    """The labels of one axis, if `x` is of a type that has labels and has that axis."""
    axes = dimensions(x)
    if -len(axes) <= axis < len(axes):
        labels, dim = axes.pop(axis)
        yield Labels(owner, as_text(labels), lenient, dim, () if dim is None else tuple(axes))


def along_columns(x: Any, owner: str) -> Iterator[Labels]:
    """The labels of the last axis: a frame's columns, a Series' index, or those in a list."""
    if rank := len(dimensions(x)):
        yield from along(x, -1, owner, lenient=rank == 1)
    elif is_list_of_containers(x):
        for i, entry in enumerate(x):
            yield from along_columns(entry, f"{owner}[{i}]")


def column_names(X: Any) -> Names | None:
    """The names that a fit to X keeps: those of its columns, or of the Series that are its rows."""
    if len(axes := dimensions(X)) > 1:
        return as_text(axes[-1].labels) or None
    found = (labels.names for labels in along_columns(X, "X"))
    return next((names for names in found if not is_numbering(names)), None)


def check_columns(**arguments: Any) -> None:
    """The last axis of each of the `arguments` runs over the same columns."""
    check_same("Column", [x for name in arguments for x in along_columns(arguments[name], name)])


def check_same(kind: str, labelled: Sequence[Labels]) -> None:
    if len(labelled := _oriented(kind, labelled)) < 2:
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
        expected = Labels("the fit", fitted, lenient)
        _check_orientation("Column", found, expected)
        if (j := first_difference(found, expected)) is not None:
            raise ValueError(
                f"Column {j} of {found.owner} is {found.names[j]!r}, but {fitted[j]!r} was fitted"
                f" there. Select the fitted columns in their order, {_BY_POSITION}"
            )


def check_rows(arguments: dict[str, Any], *, lenient: bool = False) -> None:
    """The first axis of each of the `arguments` runs over the same rows."""
    if _share_an_index([axes[0] for axes in map(dimensions, arguments.values()) if axes]):
        return
    given = [x for name in arguments for x in along(arguments[name], 0, name, lenient=lenient)]
    if len(labelled := _oriented("Row", given)) < 2:
        return
    expected = next((x for x in labelled if not (lenient and is_numbering(x.names))), labelled[0])
    for found in labelled:
        if (i := first_difference(found, expected)) is not None:
            kind = "pandas indexes" if found.dim is expected.dim is None else "row labels"
            raise ValueError(
                f"The {kind} of {expected.owner} and {found.owner} disagree, first at row {i}"
                f" ({expected.names[i]} and {found.names[i]}). Align them with"
                f" {_alignment(found, expected)}, {_BY_POSITION}"
            )


def _share_an_index(axes: Sequence[Dimension]) -> bool:
    """The usual case, which is known without turning any label into text."""
    indexes = [axis.labels for axis in axes if len(axis.labels)]
    return len({axis.dim for axis in axes}) < 2 and all(x.equals(indexes[0]) for x in indexes)


def _alignment(found: Labels, expected: Labels) -> str:
    """The code that puts the rows of `found` in the order of `expected`."""
    index = expected.owner + (".index" if expected.dim is None else f"[{expected.dim!r}].values")
    if found.dim is None:
        return f"{found.owner}.loc[{index}]"
    return f"{found.owner}.sel({{{found.dim!r}: {index}}})"


def _oriented(kind: str, labelled: Sequence[Labels]) -> list[Labels]:
    """Those that have names, once none is seen to be transposed."""
    # One witness for each dimension is enough, since a list may hold thousands of data sets.
    witnesses = {x.dim: x for x in sorted(labelled, key=lambda x: len(x.names))}
    for found, expected in itertools.product(labelled, witnesses.values()):
        _check_orientation(kind, found, expected)
    return [x for x in labelled if x.names]


def _check_orientation(kind: str, found: Labels, expected: Labels) -> None:
    """Raise if another dimension of `found` has the name or the labels of `expected`."""

    def has_them(labels: Any) -> bool:
        if len(labels) != len(expected.names) or is_numbering(expected.names):
            return False
        return set(_comparable(as_text(labels))) == set(_comparable(expected.names))

    for labels, dim in found.across:
        has_the_name = dim == expected.dim and not _UNNAMED.fullmatch(str(dim))
        if has_the_name or (has_them(labels) and not has_them(found.names)):
            raise ValueError(
                f"The {kind.lower()}s of {expected.owner} match the dimension {dim!r} of"
                f" {found.owner}, which has {found.dim!r} in their place. Reorder the dimensions"
                f" with {found.owner}.transpose(), {_BY_POSITION}"
            )


def first_difference(a: Labels, b: Labels) -> int | None:
    """Where the two disagree, or None if they may be matched by position."""
    if len(a.names) != len(b.names) or a.names == b.names:
        return None
    ours, theirs = _comparable(a.names), _comparable(b.names)
    numbered = [x for x in (a, b) if is_numbering(x.names)]
    differing = _differing(ours, theirs)
    if not differing or len(numbered) == 2:
        return None
    if numbered and (a.lenient or b.lenient) and set(ours) != set(theirs):
        other = b if numbered[0] is a else a
        warn(
            f"The labels of {numbered[0].owner} only count from 0, unlike those of {other.owner},"
            " so the two are matched by position. Check that they are in the same order. To avoid"
            " this warning, give both the same labels, or pass .to_numpy()."
        )
        return None
    return differing[0]


def _differing(ours: list[Any], theirs: list[Any]) -> list[int]:
    """Numbers may differ by the rounding of a float32, if that is slight beside their spacing."""
    numbers = sorted(x for x in ours if isinstance(x, Decimal))
    slight = min((b - a for a, b in itertools.pairwise(numbers)), default=1) / Decimal(1000)

    def is_same(x: Any, y: Any) -> bool:
        if isinstance(x, Decimal) and isinstance(y, Decimal):
            return abs(x - y) <= min(slight, max(abs(x), slight) / 2**22)
        return x == y

    return [j for j, pair in enumerate(zip(ours, theirs, strict=True)) if not is_same(*pair)]


def _comparable(names: Names) -> list[Any]:
    """1100, 1100.0 and "1100" are one wavelength, unless only their spelling tells two apart."""
    values = [Decimal(name) if _NUMBER.fullmatch(name) else name for name in names]
    return values if len(set(values)) == len(set(names)) else list(names)


def is_numbering(names: Names) -> bool:
    """Whether these are what pandas or polars makes up when it is given no labels."""
    return any(
        all(name == f"{prefix}{j}" for j, name in enumerate(names)) for prefix in ("", "column_")
    )
