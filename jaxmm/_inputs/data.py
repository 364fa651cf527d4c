"""The checks on X, y and `mask`."""

from typing import Any

import numpy as np

from jaxmm._host.resources import require_memory
from jaxmm._inputs import frames
from jaxmm._inputs.arrays import AnyArray, as_numbers, is_traced, on_host, place
from jaxmm._inputs.labels import Names, check_fitted_columns, column_names
from jaxmm._inputs.weights import without_weightless

_BATCHED = "To fit many data sets or responses, use jaxmm.fit_many or jax.vmap."
_LEAST_BYTES_A_CELL = 8  # two copies in float32
_MASK_IT = "Leave that row out with `mask` (False drops a row), or fill the cell in"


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
    plain, X = "X.to_numpy()" if frames.library(X) else "X", as_numbers(X, "X")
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
