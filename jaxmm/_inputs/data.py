"""The data of a call: its checks, and its rounding to the working precision."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmm._host.resources import require_memory
from jaxmm._inputs.arrays import AnyArray, as_numbers, is_traced, library_of, on_host, place
from jaxmm._inputs.labels import Names, check_fitted_columns, column_names
from jaxmm._records.request import Centred

_BATCHED = "To fit many data sets or responses, use jaxmm.fit_many or jax.vmap."
_LEAST_BYTES_A_CELL = 8  # two copies in float32
_MASK_IT = "Leave that row out with `mask` (False drops a row), or fill the cell in"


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


def check_data(
    X: Any, y: Any, mask: Any, sample_weight: Any = None
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """One data set: X (n, p), y (n,) and the mask (n,), finite in the rows that it keeps."""
    names = column_names(X)
    X, y = check_matrix(X), as_numbers(y, "y")
    y = y.reshape(-1) if y.shape[1:] == (1,) else y
    if y.ndim != 1:
        raise ValueError(f"y must have shape (n,), not {y.shape}. {_BATCHED}")
    if len(y) != len(X):
        raise ValueError(f"X has {len(X)} rows but y has {len(y)}. Give one response per row.")
    mask = without_weightless(check_mask(mask, len(y)), sample_weight)
    if not is_traced(mask):
        check_finite(X, "X", on_host(mask), names, f"{_MASK_IT} with jaxmm.clean_cells.")
        check_finite(y, "y", on_host(mask), None, f"{_MASK_IT}.")
    return X, y, mask


def check_matrix(X: Any, batched: str = _BATCHED) -> AnyArray:
    plain, X = "X.to_numpy()" if library_of(X) else "X", as_numbers(X, "X")
    if X.size == 0:
        raise ValueError(f"X is empty, with shape {X.shape}. It needs rows and columns.")
    if X.ndim != 2:
        cure = batched if X.ndim > 2 else f"For one predictor, pass {plain}.reshape(-1, 1)."
        raise ValueError(f"X must have shape (n, p), not {X.shape}. {cure}")
    if isinstance(X, np.ndarray):  # which may be a view of a file, or of one number
        require_memory(
            _LEAST_BYTES_A_CELL * X.size,
            f"Working on X of shape {X.shape}",
            "Use fewer rows or columns.",
        )
    return X


def check_mask(mask: Any, n: int) -> AnyArray:
    if mask is None:
        return np.ones(n, bool)
    mask = as_numbers(mask, "mask")
    if mask.shape != (n,):
        raise ValueError(
            f"mask must have one boolean per row, so its shape must be ({n},), not {mask.shape}."
        )
    if mask.dtype != bool and (is_traced(mask) or not np.isin(on_host(mask), (0, 1)).all()):
        raise ValueError(
            "mask must hold booleans, not weights or row numbers. True keeps a row, and weights"
            " belong in `sample_weight`."
        )
    return mask if mask.dtype == bool else mask.astype(bool)


def check_new_rows(X: Any, fitted: tuple[int, ...], names: Names | None) -> AnyArray:
    """X as (p,), (m, p) or (..., m, p), for what was `fitted` with the shape (..., p)."""
    array = as_numbers(X, "X")
    shape, (*batch, p) = array.shape, fitted
    check_fitted_columns(X, "X", names)
    if shape[-1:] != (p,):
        raise ValueError(
            f"X has shape {shape}, but the fit has {p} columns. Pass one row per sample, with the"
            " same columns as the training data."
        )
    if any(a != b and 1 not in (a, b) for a, b in zip(shape[-3::-1], batch[::-1], strict=False)):
        raise ValueError(
            f"X has shape {shape}, but the fit is a batch of shape {tuple(batch)}. Pass one X"
            " for all data sets, or one for each."
        )
    return array


def check_finite(
    x: AnyArray,
    name: str,
    rows: np.ndarray | None,
    names: Names | None,
    cure: str,
    *,
    for_fitting: bool = True,
) -> None:
    """Raise at the first NaN or infinity in `rows`. Traced values pass."""
    if is_traced(x):
        return
    x = on_host(x)
    bad = ~np.isfinite(x)
    if rows is not None:
        bad[~rows] = False
    if not bad.any():
        return
    if for_fitting:
        check_no_empty_column(x, name, rows, names)
    index = tuple(np.argwhere(bad)[0])
    value = "NaN" if np.isnan(x[index]) else "infinity"
    raise ValueError(f"{name} holds {value} at {place(index, names)}. {cure}")


def check_no_empty_column(
    x: np.ndarray, name: str, rows: np.ndarray | None, names: Names | None
) -> None:
    """Masking cannot cure a column without a finite value, so it gets advice of its own."""
    kept = x if rows is None else x[rows]
    for j in np.flatnonzero(~np.isfinite(kept).any(axis=0))[:1]:
        value = "NaN" if np.isnan(kept.reshape(len(kept), -1)[:, j]).all() else "NaN or infinite"
        if x.ndim == 1:
            raise ValueError(f"{name} is {value} throughout, so there is nothing to fit.")
        column = f"Column {j}" + (f" ({names[j]!r})" if names else "")
        raise ValueError(f"{column} of {name} is {value} throughout. Drop the column.")
