"""The keywords of `fit_many`: plain values, shared arrays, and arrays for each data set."""

import dataclasses
import functools
import numbers
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax
import numpy as np

from jaxmm._estimators.calibrate import as_static
from jaxmm._estimators.calling import check_of
from jaxmm._host import forks
from jaxmm._inputs.arrays import as_numbers, on_host
from jaxmm._inputs.folds import check_column_groups, label_codes, label_text
from jaxmm._inputs.keywords import as_keys, check_start
from jaxmm._records.options import Options
from jaxmm._results.result import Result

# These may be traced, so a new value compiles nothing, and each data set may have its own.
_NUMERIC = ("lam", "key", "scale", "init", "c1", "penalty_weights")
Arrays = dict[str, Any]  # an estimator's arguments, by name


def without_partial(
    estimator: Any, keywords: dict[str, Any]
) -> tuple[Callable[..., Result], dict[str, Any]]:
    """The function inside a `functools.partial`, and all the keywords for it."""
    if isinstance(estimator, type) or not callable(estimator):
        raise ValueError(
            f"estimator must be a function such as jaxmm.mm_lasso, not {type(estimator).__name__}."
            " The order of the arguments is fit_many(estimator, X, y)."
        )
    while isinstance(estimator, functools.partial) and not estimator.args:
        estimator, keywords = estimator.func, estimator.keywords | keywords
    return _hashable(estimator, "estimator"), dict(keywords)


def take_compile(keywords: dict[str, Any]) -> bool | None:
    """Remove `Options.compile`, which is no part of a program or of a checkpoint's job."""
    if not isinstance(options := keywords.get("options"), Options):
        return None
    keywords["options"] = dataclasses.replace(options, compile=None)
    return options.compile


def split_keywords(
    estimator: Callable[..., Result], keywords: dict[str, Any], each: Mapping[str, Any] | None
) -> tuple[dict[str, Any], Arrays, Arrays]:
    """The plain values, the arrays that are shared, and those with one entry a data set."""
    each = {} if each is None else each
    if not isinstance(each, Mapping):
        raise ValueError(f'each must be a dict, such as {{"lam": lams}}, not {each!r}.')
    for name in each:
        if name not in _NUMERIC:
            raise ValueError(
                f"each cannot vary {name!r}. It can vary only {', '.join(_NUMERIC)}. To vary"
                " `mask`, `folds`, `groups`, `sample_weight` or `noise`, pass it as an ordinary"
                " keyword with one entry per data set."
            )
        if keywords.get(name) is not None:
            raise ValueError(f"{name} is given both as a keyword and in `each`. Drop one.")

    static, shared = {}, {}
    for name, value in keywords.items():
        if value is None and name in _NUMERIC:
            continue
        if name == "column_groups" and np.ndim(value) == 1:  # labels may be text
            value = check_column_groups(value, len(value))
        if name == "pretreatments" and check_of(estimator):
            value = as_static(value)
        is_array = isinstance(value, np.ndarray | jax.Array)
        if name in _NUMERIC or (is_array and value.ndim):
            shared[name] = _as_arrays(value, name)
        else:
            static[name] = value.item() if is_array else _hashable(value, name)
    varying = {name: _as_arrays(value, name) for name, value in each.items()}
    return static, shared, varying


def count_entries(varying: dict[str, Any]) -> dict[str, int]:
    """The number of data sets according to each array of `each`."""
    counts = {}
    for path, x in jax.tree.leaves_with_path(varying):
        label = f"each{jax.tree_util.keystr(path)}"
        if x.ndim <= (path[0].key == "key"):
            raise ValueError(f"{label} must have one entry per data set, but is a single value.")
        counts[label] = len(x)
    return counts


def is_passed_whole(value: Any) -> bool:
    """Whether a function of the user's can take this as it is: as numbers, or compiled in."""
    if isinstance(value, np.ndarray):
        return value.dtype.kind not in "OSUTMm"
    return isinstance(value, jax.Array | Hashable)


def is_count(folds: Any) -> bool:
    """Whether `folds` is meant as a number of folds. If not, it holds labels."""
    return isinstance(folds, numbers.Number) or getattr(folds, "ndim", None) == 0


def as_constant(labels: np.ndarray, rows: np.ndarray) -> tuple[str | None, ...]:
    """Shared labels for a function of the user's. They are compiled in, so it can count them.

    They go as text, with one spelling for each value, and None for a missing one.
    """
    codes = label_codes(labels, rows)
    names = {code: label_text(x) for code, x in zip(codes, labels, strict=True) if code >= 0}
    if len(set(names.values())) < len(names):  # such as 1 and "1"
        names = {code: f"{code:09}" for code in names}
    # The estimator cannot see a traced mask, and would count a masked row's label as a fold.
    return tuple(map(names.get, np.where(rows, codes, codes[np.argmax(rows)])))


def with_keys(arrays: Arrays, impl: Any) -> Arrays:
    """With the key as JAX's again."""
    if arrays.get("key") is None:
        return arrays
    return arrays | {"key": jax.random.wrap_key_data(forks.device_put(arrays["key"]), impl=impl)}


def _as_arrays(value: Any, name: str) -> Any:
    if name == "key":
        return on_host(jax.random.key_data(as_keys(value)))
    if name not in _NUMERIC:
        return on_host(value)
    if name != "init":
        return _as_floats(value, name)
    intercept, coef = check_start(value)
    return _as_floats(intercept, name), _as_floats(coef, name)


def _as_floats(value: Any, name: str) -> np.ndarray:
    array = on_host(as_numbers(value, name))
    return array if array.dtype.kind == "f" else array.astype(np.float64)


def _hashable(value: Any, name: str) -> Any:
    try:
        hash(value)
    except TypeError:
        raise ValueError(
            f"{name} must be an array or a hashable value, such as a number, a string or a tuple,"
            f" not {value!r}."
        ) from None
    return value
