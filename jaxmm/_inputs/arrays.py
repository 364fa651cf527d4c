"""From whatever the user holds to arrays of real numbers."""

import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmm._host import forks

_TABLES = "pandas", "polars"
AnyArray = np.ndarray | Array


class Dimension(NamedTuple):
    labels: Any = ()  # empty if it has none
    dim: Any = None  # xarray's name for it


def library_of(x: Any) -> str | None:
    """Which of the three `x` comes from, if need be through a base class."""
    packages = (cls.__module__.partition(".")[0] for cls in type(x).__mro__)
    return next((package for package in packages if package in (*_TABLES, "xarray")), None)


def _has(x: Any, attribute: str, libraries: tuple[str, ...] = _TABLES) -> bool:
    # The class is asked, since pandas turns an object's labels into attributes.
    return library_of(x) in libraries and hasattr(type(x), attribute)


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


def dimensions(x: Any) -> list[Dimension]:
    """Those of a frame, a pandas Series or a DataArray. Anything else has none to compare."""
    if is_data_array(x):
        return [Dimension(x[dim].to_index() if dim in x.coords else (), dim) for dim in x.dims]
    index = [Dimension(x.index)] if _has(x, "iloc") else []
    return [*(index or [Dimension()]), Dimension(x.columns)] if is_frame(x) else index


def column_name(x: Any) -> str | None:
    """That of a Series, a DataArray or a frame's first column, if it is text."""
    name = (
        next(iter(x.columns), None) if is_frame(x) else library_of(x) and getattr(x, "name", None)
    )
    return name if isinstance(name, str) and name else None


def rows_first(x: Any, axis: int) -> Any:
    """A DataArray with its rows along `axis`, turned to have them where a frame has."""
    return x.transpose(x.dims[axis], ...) if is_data_array(x) and x.ndim > 1 else x


def to_floats(x: Any, name: str) -> np.ndarray:
    """A frame or column as an array, with NaN for what is missing."""
    pandas = library_of(x) == "pandas"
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


def is_traced(x: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(x))


def is_integer(x: Any) -> bool:
    return isinstance(x, numbers.Integral) and not isinstance(x, bool)


def on_host(x: AnyArray) -> np.ndarray:
    return np.asarray(forks.device_get(x))


def require(valid: bool, name: str, wanted: str, value: Any) -> None:
    if not valid:
        raise ValueError(f"{name} must be {wanted}, not {value!r}.")


def as_numbers(x: Any, name: str) -> AnyArray:
    """A real NumPy array, or a JAX one if `x` is already that or traced."""
    check_readable(x, name)
    array: AnyArray
    if isinstance(x, Array):
        array = x
    elif isinstance(x, list | tuple) and is_traced(x):
        array = jnp.asarray(x)
    elif is_frame(x) or is_column(x):
        array = to_floats(x, name)
    elif "sparse" in type(x).__module__.split("."):
        raise ValueError(f"{name} is a sparse matrix. Make it dense, with {name}.todense().")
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


def check_readable(x: Any, name: str) -> None:
    """Refuse what NumPy would turn into other values than the user sees."""
    if is_lazy(x):
        raise ValueError(f"{name} is a polars LazyFrame. Run its query first, with .collect().")
    if is_dataset(x):
        raise ValueError(
            f"{name} is an xarray Dataset. Pass one of its variables, as in {name}['absorbance'],"
            f" or make each of them a column with {name}.to_dataarray().T."
        )
    if isinstance(x, np.ma.MaskedArray) and np.ma.is_masked(x):
        raise ValueError(
            f"{name} is a masked array with masked cells, the first at"
            f" {place(np.argwhere(np.ma.getmaskarray(x))[0])}. Pass {name}.filled(np.nan) and"
            " leave those rows out with `mask`, in which True keeps a row."
        )
    if is_list_of_containers(x):
        for i, entry in enumerate(x):
            check_readable(entry, f"{name}[{i}]")


def is_list_of_containers(x: Any) -> bool:
    """The first entry decides, so that a long list of numbers is not walked through."""
    return isinstance(x, list | tuple) and len(x) > 0 and not np.isscalar(x[0])


def _from_sequence(x: Any, name: str) -> np.ndarray:
    try:
        array = np.asarray(x)
    except ValueError as error:
        raise ValueError(
            f"{name} is ragged: its rows differ in length. Give all its rows the same length."
        ) from error
    if array.dtype != object:
        return array
    for index, value in np.ndenumerate(array):
        if not (value is None or isinstance(value, numbers.Real | np.bool_)):
            raise ValueError(
                f"{name} holds {value!r} at {place(index)}, which is not a real number."
                " Convert it, or encode text and categories as dummy columns."
            )
    return array.astype(np.float64)


def place(index: Any, names: tuple[str, ...] | None = None) -> str:
    """Where `index` is in an array, in words."""
    *stack, row, column = (None,) * (len(index) == 0) + tuple(index) + (None,) * (len(index) < 2)
    words = "".join(f"data set {i}, " for i in stack) + f"row {row or 0}"
    if column is None:
        return words
    return f"{words}, column {column}" + (f" ({names[column]!r})" if names else "")
