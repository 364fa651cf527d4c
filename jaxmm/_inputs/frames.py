"""pandas and polars objects, recognised without importing either."""

from typing import Any

import numpy as np


def library(x: Any) -> str | None:
    """Which of the two `x` comes from, if need be through a base class."""
    packages = (cls.__module__.partition(".")[0] for cls in type(x).__mro__)
    return next((package for package in packages if package in ("pandas", "polars")), None)


def _has(x: Any, attribute: str) -> bool:
    # The class is asked, since pandas turns an object's labels into attributes.
    return library(x) is not None and hasattr(type(x), attribute)


def is_lazy(x: Any) -> bool:
    return _has(x, "collect")


def is_frame(x: Any) -> bool:
    return _has(x, "columns") and not is_lazy(x)


def is_column(x: Any) -> bool:
    """A Series, or a pandas index or array."""
    return _has(x, "dtype")


def has_index(x: Any) -> bool:
    return _has(x, "iloc")


def to_floats(x: Any, name: str) -> np.ndarray:
    """A frame or column as an array, with NaN for what is missing."""
    labels, dtypes = (list(x.columns), list(x.dtypes)) if is_frame(x) else ([None], [x.dtype])
    pandas = library(x) == "pandas"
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
