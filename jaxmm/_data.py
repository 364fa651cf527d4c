"""From whatever the user holds to checked floating-point arrays. Host-side."""

import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

AnyArray = np.ndarray | Array
_MASK_IT = "Leave that row out with `mask` (False drops a row), or fill the cell in."


class Centred(NamedTuple):
    """Data as `values` + `origin[0]` + `origin[1]`.

    Rounding float64 data to float32 would lose a small signal on a large offset. The offset comes
    off first, and is kept as two numbers a column so that it loses nothing either.
    """

    values: Any  # (n, p) or (n,)
    origin: Any  # (2, p) or (2,)


def is_traced(x: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(x))


def is_integer(x: Any) -> bool:
    return isinstance(x, numbers.Integral) and not isinstance(x, bool)


def _library(x: Any) -> str:
    return type(x).__module__.partition(".")[0]


def column_names(X: Any) -> tuple[str, ...] | None:
    """The names of a pandas or polars frame's columns."""
    if _library(X) in ("pandas", "polars") and hasattr(X, "columns"):
        return tuple(str(name) for name in X.columns)
    return None


def check_aligned(**arguments: Any) -> None:
    """Rows are matched by position, so pandas indexes that disagree are a sign of a mix-up."""
    indexed = [
        (k, x.index) for k, x in arguments.items() if _library(x) == "pandas" and hasattr(x, "iloc")
    ]
    for name, index in indexed[1:]:
        first, expected = indexed[0]
        if len(index) == len(expected) and not index.equals(expected):
            row = next(
                (i for i, (a, b) in enumerate(zip(index, expected, strict=True)) if a != b), 0
            )
            raise ValueError(
                f"The pandas indexes of {first} and {name} disagree, first at row {row}"
                f" ({expected[row]!r} and {index[row]!r}). Align them with"
                f" {name}.loc[{first}.index], or pass {name}.to_numpy() to match by position."
            )


def as_numbers(x: Any, name: str) -> AnyArray:
    """A real NumPy array, or a JAX one if `x` is already that or traced."""
    array: AnyArray
    if isinstance(x, Array):
        array = x
    elif isinstance(x, list | tuple) and is_traced(x):
        array = jnp.asarray(x)
    elif "sparse" in type(x).__module__.split("."):
        raise ValueError(f"{name} is a sparse matrix. Make it dense, with {name}.todense().")
    elif _library(x) in ("pandas", "polars") and hasattr(
        x, "dtypes" if hasattr(x, "columns") else "dtype"
    ):
        array = _from_frame(x, name)
    else:
        array = _from_sequence(x, name)
    if not any(
        jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_)
    ):
        raise ValueError(
            f"{name} must hold real numbers, not {array.dtype}. Encode text and categories as"
            " dummy columns, and split complex numbers into their real and imaginary parts."
        )
    return array


def _from_frame(frame: Any, name: str) -> np.ndarray:
    wide = hasattr(frame, "columns")
    labels, dtypes = (list(frame.columns), list(frame.dtypes)) if wide else ([None], [frame.dtype])
    pandas = _library(frame) == "pandas"
    for label, dtype in zip(labels, dtypes, strict=True):
        if not (dtype.kind in "biuf" if pandas else dtype.is_numeric() or str(dtype) == "Boolean"):
            place = f"Column {label!r} of {name}" if wide else name
            raise ValueError(
                f"{place} holds {dtype}, not real numbers. Convert it, encode it as dummy columns"
                " or drop it."
            )
    single = all(str(dtype).lower() in ("float16", "float32") for dtype in dtypes)
    dtype = np.float32 if single else np.float64
    if pandas:
        return frame.to_numpy(dtype=dtype, na_value=np.nan)
    return np.asarray(frame.cast(float).to_numpy(), dtype)


def _from_sequence(x: Any, name: str) -> np.ndarray:
    if isinstance(x, np.ma.MaskedArray) and np.ma.is_masked(x):
        raise ValueError(
            f"{name} is a masked array with masked cells, the first at"
            f" {_place(np.argwhere(np.ma.getmaskarray(x))[0])}. Pass {name}.filled(np.nan) and"
            " leave those rows out with `mask`, in which True keeps a row."
        )
    try:
        array = np.asarray(x)
    except ValueError as error:
        raise ValueError(f"{name} is ragged. Give all its rows the same length.") from error
    if array.dtype != object:
        return array
    for index, value in np.ndenumerate(array):
        if not (value is None or isinstance(value, numbers.Real | np.bool_)):
            raise ValueError(
                f"{name} holds {value!r} at {_place(index)}, which is not a real number."
                " Convert it, or encode text and categories as dummy columns."
            )
    return array.astype(np.float64)


def _place(index: Any, names: tuple[str, ...] | None = None) -> str:
    *stack, row, column = (None,) * (len(index) == 0) + tuple(index) + (None,) * (len(index) < 2)
    place = "".join(f"data set {i}, " for i in stack) + f"row {row or 0}"
    if column is None:
        return place
    return f"{place}, column {column}" + (f" ({names[column]!r})" if names else "")


def on_host(x: AnyArray) -> np.ndarray:
    return np.asarray(jax.device_get(x))


def check_finite(
    x: np.ndarray,
    name: str,
    rows: np.ndarray | None,
    names: tuple[str, ...] | None,
    cure: str = _MASK_IT,
) -> None:
    bad = ~np.isfinite(x)
    if rows is not None:
        bad[~rows] = False
    if bad.any():
        index = tuple(np.argwhere(bad)[0])
        value = "NaN" if np.isnan(x[index]) else "infinity"
        raise ValueError(f"{name} holds {value} at {_place(index, names)}. {cure}")


def label_codes(labels: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Labels of any type, counted from 0. A missing one, or one outside `rows`, is -1."""
    text = labels.astype(str)
    known = rows & ~np.isin(text, ("nan", "None", "<NA>"))
    codes = np.full(len(labels), -1, np.int32)
    codes[known] = np.unique(text[known], return_inverse=True)[1]
    return codes


def check_labelled(codes: np.ndarray, name: str, rows: np.ndarray) -> None:
    for row in np.flatnonzero(rows & (codes < 0))[:1]:
        raise ValueError(
            f"{name} has no label at row {row}. Give one, or drop the row with `mask`."
        )


def working_dtype(*arrays: AnyArray) -> np.dtype:
    """float64 if it is enabled and one of `arrays` is; otherwise float32."""
    wide = any(x.dtype.itemsize >= 8 and jnp.issubdtype(x.dtype, jnp.floating) for x in arrays)
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32))


def centre(x: AnyArray, dtype: np.dtype, rows: np.ndarray | None, shift: bool) -> Centred:
    """Round `x` to `dtype`, taking off the medians of its `rows` first if `shift` and it helps."""
    origin = np.zeros((2, *x.shape[1:]), dtype)
    if isinstance(x, Array) or np.can_cast(x.dtype, dtype):
        return Centred(x if x.dtype == dtype else x.astype(dtype), origin)
    largest = np.finfo(dtype).max
    wide = x.astype(np.float64)
    with np.errstate(invalid="ignore"):
        kept = wide if rows is None else wide[rows]
        if shift and len(kept):
            middle = np.partition(kept, (len(kept) - 1) // 2, axis=0)[(len(kept) - 1) // 2]
            middle = np.clip(np.nan_to_num(middle), -largest, largest)
            origin[0] = middle
            origin[1] = middle - origin[0]
            wide = wide - origin.sum(axis=0, dtype=np.float64)
        # A finite sentinel beyond the range of `dtype` is an outlier, and must not become infinite.
        values = np.where(np.isinf(wide), wide, np.clip(wide, -largest, largest))
    return Centred(values.astype(dtype), origin)


def centre_intercept(intercept: Any, coef: Any, X: Centred, y: Centred, dtype: Any) -> Any:
    """The intercept of the same fit to the centred data, computed in `dtype`."""
    x0, y0 = (data.origin.astype(dtype).sum(axis=0) for data in (X, y))
    return intercept + (coef * x0).sum() - y0


def check_range(x: np.ndarray, name: str, rows: np.ndarray, dtype: np.dtype) -> None:
    """Refuse a column that would vanish or saturate as a whole when rounded to `dtype`."""
    if x.dtype.kind != "f" or x.dtype.itemsize <= dtype.itemsize or not rows.any():
        return
    size, limits = np.abs(x[rows]).reshape(rows.sum(), -1), np.finfo(dtype)
    largest = size.max(axis=0)
    tiny = (largest > 0) & (largest < limits.tiny / limits.eps)
    for j in np.flatnonzero(tiny | ((size > limits.max).mean(axis=0) >= 0.5))[:1]:
        place = f"Column {j} of {name}" if x.ndim > 1 else name
        raise ValueError(
            f"{place} has values near {largest[j]:.0e}, beyond the range of {dtype}. Rescale it,"
            " or enable float64 with jax.config.update('jax_enable_x64', True)."
        )
