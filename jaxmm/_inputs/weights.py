"""The checks on `sample_weight` and `noise`."""

from typing import Any

import numpy as np

from jaxmm._inputs.arrays import AnyArray, as_numbers, is_traced, on_host


def as_by_row(x: Any, name: str, n: int) -> AnyArray:
    array = as_numbers(x, name)
    if array.shape != (n,):
        raise ValueError(
            f"{name} must have one number per row, so its shape must be ({n},), not {array.shape}."
        )
    return array


def without_weightless(mask: AnyArray, sample_weight: Any) -> AnyArray:
    """A weight of 0 is a mask."""
    if sample_weight is None:
        return mask
    weights = as_by_row(sample_weight, "sample_weight", len(mask))
    if is_traced((mask, weights)):
        return mask & (weights != 0)
    kept = on_host(mask) & (on_host(weights) != 0)
    if not kept.any():
        raise ValueError(
            "sample_weight is zero in every row that is in use, so there is nothing to fit."
        )
    return kept


def check_by_row(x: Any, name: str, mask: AnyArray, dtype: np.dtype) -> AnyArray | None:
    """`x` in `dtype`. It must be positive and finite in the rows that `mask` keeps."""
    if x is None:
        return None
    given = as_by_row(x, name, len(mask))
    with np.errstate(over="ignore"):
        array = given.astype(dtype)
    if not is_traced((array, mask)):
        values = on_host(array)
        sound = np.isfinite(values) & (values >= np.finfo(dtype).tiny)
        for row in np.flatnonzero(on_host(mask) & ~sound)[:1]:
            least = "positive" if name == "noise" else "at least 0"
            raise ValueError(
                f"{name} must be {least} and within the range of {dtype}, but is"
                f" {on_host(given)[row]} at row {row}. Correct it, or leave the row out with"
                " `mask`."
            )
    return array
