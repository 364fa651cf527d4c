"""pandas, polars and xarray objects, recognised without importing any of the three."""

from typing import Any, NamedTuple

import numpy as np

_TABLES = "pandas", "polars"


class Axis(NamedTuple):
    labels: Any = ()  # empty if it has none
    dim: Any = None  # xarray's name for it


def library(x: Any) -> str | None:
    """Which of the three `x` comes from, if need be through a base class."""
    packages = (cls.__module__.partition(".")[0] for cls in type(x).__mro__)
    return next((package for package in packages if package in (*_TABLES, "xarray")), None)


def _has(x: Any, attribute: str, libraries: tuple[str, ...] = _TABLES) -> bool:
    # The class is asked, since pandas turns an object's labels into attributes.
    return library(x) in libraries and hasattr(type(x), attribute)


def is_lazy(x: Any) -> bool:
    return _has(x, "collect")


def is_frame(x: Any) -> bool:
    return _has(x, "columns") and not is_lazy(x)


def is_column(x: Any) -> bool:
    """A Series, or a pandas index or array."""
    return _has(x, "dtype")


def is_dataset(x: Any) -> bool:
    return _has(x, "data_vars", ("xarray",))


def is_data_array(x: Any) -> bool:
    return _has(x, "coords", ("xarray",)) and not is_dataset(x)


def axes(x: Any) -> list[Axis]:
    """Those of a frame, a pandas Series or a DataArray. Anything else has none to compare."""
    if is_data_array(x):
        return [Axis(x[dim].to_index() if dim in x.coords else (), dim) for dim in x.dims]
    index = [Axis(x.index)] if _has(x, "iloc") else []
    return [*(index or [Axis()]), Axis(x.columns)] if is_frame(x) else index


def column_name(x: Any) -> str | None:
    """That of a Series, a DataArray or a frame's first column, if it is text."""
    name = next(iter(x.columns), None) if is_frame(x) else library(x) and getattr(x, "name", None)
    return name if isinstance(name, str) and name else None


def rows_first(x: Any, axis: int) -> Any:
    """A DataArray with its rows along `axis`, turned to have them where a frame has."""
    return x.transpose(x.dims[axis], ...) if is_data_array(x) and x.ndim > 1 else x


def to_floats(x: Any, name: str) -> np.ndarray:
    """A frame or column as an array, with NaN for what is missing."""
    pandas = library(x) == "pandas"
    if pandas and _has(x, "convert_dtypes") and "object" in map(str, np.ravel(x.dtypes)):
        x = x.convert_dtypes()  # as in a row of a table that also holds text
    labels, dtypes = (list(x.columns), list(x.dtypes)) if is_frame(x) else ([None], [x.dtype])
    for label, dtype in zip(labels, dtypes, strict=True):
        if not (dtype.kind in "biuf" if pandas else dtype.is_numeric() or str(dtype) == "Boolean"):
            place = f"Column {label!r} of {name}" if is_frame(x) else name
            raise ValueError(
                f"{place} holds {dtype}, not real numbers. Convert it, encode it as dummy columns"
                " or drop it."
            )
    single = all(str(dtype).lower() in ("float16", "float32") for dtype in dtypes)
    dtype = np.float32 if single else np.float64
    if pandas:
        return x.to_numpy(dtype=dtype, na_value=np.nan)
    return np.asarray(x.cast(float).to_numpy(), dtype)
