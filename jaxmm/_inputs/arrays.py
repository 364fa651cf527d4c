"""From whatever the user holds to arrays of real numbers."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmm._host import forks
from jaxmm._inputs import frames

AnyArray = np.ndarray | Array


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
    elif frames.is_frame(x) or frames.is_column(x):
        array = frames.to_floats(x, name)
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
    if frames.is_lazy(x):
        raise ValueError(f"{name} is a polars LazyFrame. Run its query first, with .collect().")
    if frames.is_dataset(x):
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
