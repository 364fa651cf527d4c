"""The type to compute in, and rounding to it with the least loss."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmm._inputs.arrays import AnyArray
from jaxmm._records.centred import Centred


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
            middle = np.clip(np.nan_to_num(_low_median(kept)), -largest, largest)
            origin[0] = middle
            origin[1] = middle - origin[0]
            wide = wide - origin.sum(axis=0, dtype=np.float64)
        # A finite sentinel beyond the range of `dtype` is an outlier, and must not become infinite.
        values = np.where(np.isinf(wide), wide, np.clip(wide, -largest, largest))
    return Centred(values.astype(dtype), origin)


def _low_median(x: np.ndarray) -> np.ndarray:
    """Of each column's cells that are not NaN."""
    ranks = np.maximum((~np.isnan(x)).sum(axis=0, keepdims=True) - 1, 0) // 2
    return np.take_along_axis(np.partition(x, np.unique(ranks), axis=0), ranks, axis=0)[0]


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
