"""Host-side checks that turn a user's call into `Settings` and `Arguments`, or say what is wrong.

Traced values pass here, and are checked by `faults`.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmm import _data
from jaxmm._data import AnyArray, Centred
from jaxmm._fitting.request import (
    LEAST_TRAINING_ROWS,
    TRACED_FOLDS,
    Arguments,
    Model,
    Settings,
)
from jaxmm._inputs.controls import controls_for, default_c1, settings_for
from jaxmm._options import Options

_BATCHED = "To fit many data sets or responses, use jaxmm.fit_many or jax.vmap."


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CountedFolds:
    """Fold labels that `check_folds` has passed. They may be traced, as their count is known."""

    count: int = dataclasses.field(metadata={"static": True})
    labels: Any


def check_call(
    model: Model,
    X: Any,
    y: Any,
    *,
    lam: Any = None,
    key: Any = None,
    folds: Any = 5,
    repeats: Any = 1,
    rule: Any = "min",
    scale: Any = None,
    init: Any = None,
    c1: Any = None,
    standardize: Any = True,
    fit_intercept: Any = True,
    penalty_weights: Any = None,
    mask: Any = None,
    options: Any = None,
) -> tuple[Settings, Arguments]:
    options = Options() if options is None else options
    require(isinstance(options, Options), "options", "a jaxmm.Options", options)
    require(isinstance(rule, str) and rule in ("min", "1se"), "rule", '"min" or "1se"', rule)
    require(_data.is_integer(repeats) and repeats >= 1, "repeats", "a positive integer", repeats)
    standardize, fit_intercept = (
        check_flag(standardize, "standardize"),
        check_flag(fit_intercept, "fit_intercept"),
    )
    _data.check_aligned(X=X, y=y, mask=mask, folds=folds)
    centred = isinstance(X, Centred)  # by fit_many, which has moved `init` along
    X, y, mask = _check_data(X, y, mask, fit_intercept)
    (n, p), dtype = X.values.shape, X.values.dtype

    def numeric(x: Any, name: str, shapes: list, wanted: str, valid: Callable) -> Any:
        return None if x is None else _check_numeric(x, name, dtype, shapes, wanted, valid)

    def positive(x: np.ndarray) -> np.ndarray:
        return np.isfinite(x) & (x > 0)

    lam = numeric(
        lam, "lam", [(), (-1,)], "a finite number of at least 0, or a vector of them",
        lambda x: np.isfinite(x) & (x >= 0),
    )  # fmt: skip
    penalty_weights = numeric(
        penalty_weights, "penalty_weights", [(p,)], f"{p} numbers of at least 0, one a column",
        lambda x: x >= 0,
    )  # fmt: skip
    scale = numeric(scale, "scale", [()], "a positive, finite number", positive)
    c1 = numeric(c1, "c1", [()], "a positive, finite number", positive)
    init = None if init is None else _check_init(init, X, y, centred)

    rows = None if _data.is_traced(mask) else _data.on_host(mask)
    n_folds, labels = 0, None
    if model.q is None:
        _check_determined(model, n if rows is None else int(rows.sum()), p + fit_intercept)
    elif _needs_folds(model, lam, scale, init):
        n_folds, labels = check_folds(folds, repeats, n, rows)
    settings = settings_for(model, n_folds, int(repeats), standardize, fit_intercept, options)
    c1 = default_c1(model, dtype) if c1 is None else c1
    controls = controls_for(options, rule, dtype)
    return settings, Arguments(
        X, y, mask, lam, _check_key(key), labels, scale, init, c1, penalty_weights, controls
    )


def check_flag(x: Any, name: str) -> bool:
    require(isinstance(x, bool | np.bool_), name, "True or False, and static under jit", x)
    return bool(x)


def require(valid: bool, name: str, wanted: str, value: Any) -> None:
    if not valid:
        raise ValueError(f"{name} must be {wanted}, not {value!r}.")


def _check_data(X: Any, y: Any, mask: Any, shift: bool) -> tuple[Centred, Centred, Any]:
    if isinstance(X, Centred):  # fit_many has checked the shapes, and leaves faults to `status`
        return X, y, np.ones(len(y.values), bool) if mask is None else mask
    names = _data.column_names(X)
    X, y = _data.as_numbers(X, "X"), _data.as_numbers(y, "y")
    if X.size == 0:
        raise ValueError(f"X is empty, with shape {X.shape}. It needs rows and columns.")
    if X.ndim != 2:
        cure = _BATCHED if X.ndim > 2 else "For one predictor, pass X.reshape(-1, 1)."
        raise ValueError(f"X must have shape (n, p), not {X.shape}. {cure}")
    y = y.reshape(-1) if y.shape[1:] == (1,) else y
    if y.ndim != 1:
        raise ValueError(f"y must have shape (n,), not {y.shape}. {_BATCHED}")
    if len(y) != len(X):
        raise ValueError(f"X has {len(X)} rows but y has {len(y)}. Give one response a row.")
    mask = check_mask(mask, len(y))
    dtype = _data.working_dtype(X, y)
    rows = None if _data.is_traced(mask) else _data.on_host(mask)
    for name, x in (("X", X), ("y", y)):
        if rows is not None and not _data.is_traced(x):
            _data.check_finite(_data.on_host(x), name, rows, names)
            _data.check_range(_data.on_host(x), name, rows, dtype)
    return _data.centre(X, dtype, rows, shift), _data.centre(y, dtype, rows, shift), mask


def check_mask(mask: Any, n: int) -> AnyArray:
    if mask is None:
        return np.ones(n, bool)
    mask = _data.as_numbers(mask, "mask")
    if mask.shape != (n,):
        raise ValueError(f"mask must have one boolean a row, shape ({n},), not {mask.shape}.")
    if mask.dtype != bool and (
        _data.is_traced(mask) or not np.isin(_data.on_host(mask), (0, 1)).all()
    ):
        raise ValueError("mask must hold booleans, not weights or row numbers. True keeps a row.")
    return mask if mask.dtype == bool else mask.astype(bool)


def _check_numeric(
    x: Any, name: str, dtype: np.dtype, shapes: list, wanted: str, valid: Callable
) -> AnyArray:
    array = _data.as_numbers(x, name)
    if array.shape not in shapes and not ((-1,) in shapes and array.ndim == 1 and array.size):
        raise ValueError(f"{name} must be {wanted}, but has shape {array.shape}.")
    with np.errstate(over="ignore"):
        array = (
            array
            if array.dtype == dtype and not getattr(array, "weak_type", False)
            else array.astype(dtype)
        )
    if not _data.is_traced(array):
        values = _data.on_host(array).reshape(-1)
        for i in np.flatnonzero(~valid(values))[:1]:
            place = f"{name}[{i}]" if array.ndim else name
            raise ValueError(f"{name} must be {wanted}, but {place} is {values[i]}.")
    return array


def _check_init(init: Any, X: Centred, y: Centred, centred: bool) -> tuple[Any, Any]:
    p, dtype = X.values.shape[1], X.values.dtype
    require(
        isinstance(init, tuple | list) and len(init) == 2, "init", "a pair (intercept, coef)", init
    )
    traced = _data.is_traced((init, X.origin, y.origin))
    wide = dtype if traced else np.dtype(np.float64)
    intercept, coef = (x if _data.is_traced(x) else jax.device_get(x) for x in init)
    intercept = _check_numeric(
        intercept, "init's intercept", wide, [()], "a finite number", np.isfinite
    )
    coef = _check_numeric(coef, "init's coef", wide, [(p,)], f"{p} finite numbers", np.isfinite)
    if not centred:
        intercept = _data.centre_intercept(intercept, coef, X, y, wide)
    return intercept.astype(dtype), coef.astype(dtype)


def _check_key(key: Any) -> Any:
    if key is not None:
        shape, dtype = getattr(key, "shape", None), getattr(key, "dtype", object)
        typed = jnp.issubdtype(dtype, jax.dtypes.prng_key)
        valid = shape == () if typed else (shape, dtype) == ((2,), np.uint32)
        require(valid, "key", "one PRNG key, such as jax.random.key(0)", key)
    return key


def _check_determined(model: Model, n: int, n_coefs: int) -> None:
    if n <= n_coefs:
        raise ValueError(
            f"{model.name} needs more rows than coefficients, but X has {n} rows for {n_coefs}."
            " Add rows, or use a penalised estimator such as mm_lasso."
        )


def _needs_folds(model: Model, lam: Any, scale: Any, init: Any) -> bool:
    """Whether anything is cross-validated: λ, or else the scale, the start or a pilot."""
    if lam is None or lam.ndim or model.power is not None:
        return True
    return not model.is_s_ridge and (init is None or (model.loss == "mm" and scale is None))


def check_folds(folds: Any, repeats: int, n: int, rows: np.ndarray | None) -> tuple[int, Any]:
    """The number of folds, and their labels from 0 if the user gave any."""
    n_rows = n if rows is None else int(rows.sum())
    if _data.is_integer(folds):
        require(folds >= 2, "folds", "at least 2", folds)
        if n_rows < folds or n_rows - math.ceil(n_rows / folds) < LEAST_TRAINING_ROWS:
            raise ValueError(
                f"X has {n_rows} usable rows, too few for folds={folds}. Add rows or lower `folds`."
            )
        return int(folds), None
    if isinstance(folds, CountedFolds):
        _check_unrepeated(repeats)
        return folds.count, folds.labels
    labels = folds if _data.is_traced(folds) else np.asarray(jax.device_get(folds))
    if np.shape(labels) != (n,):
        raise ValueError(
            f"folds must be a count, static under jit, or {n} labels, one a row; it has shape"
            f" {np.shape(labels)}."
        )
    _check_unrepeated(repeats)
    if _data.is_traced(labels):
        require(jnp.issubdtype(labels.dtype, jnp.integer), "traced folds", "integers", labels.dtype)
        return TRACED_FOLDS, labels.astype(jnp.int32)
    rows = np.ones(n, bool) if rows is None else rows
    codes = _data.label_codes(labels, rows)
    _data.check_labelled(codes, "folds", rows)
    sizes = np.bincount(codes[rows])
    if n_rows - sizes.max(initial=0) < LEAST_TRAINING_ROWS:
        raise ValueError(
            f"folds has {len(sizes)} distinct label(s), and its largest fold leaves too few rows"
            " to train on. Spread the rows over at least two folds."
        )
    return len(sizes), codes


def _check_unrepeated(repeats: int) -> None:
    require(repeats == 1, "repeats", "1 when `folds` gives labels, as they never vary", repeats)
