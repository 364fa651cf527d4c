"""An estimator's keywords, split into what is compiled in and what is data."""

import dataclasses
import functools
import inspect
import numbers
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax
import numpy as np

from jaxmm._inputs.arrays import as_numbers, on_host
from jaxmm._inputs.axis import Labelled
from jaxmm._inputs.checks import check_start
from jaxmm._inputs.column_groups import check_column_groups
from jaxmm._inputs.keys import as_keys, key_from_seed
from jaxmm._inputs.pretreatments import as_static
from jaxmm._records.channels import Axis
from jaxmm._records.options import Options
from jaxmm._results.calibration import Result

# These may be traced, so a new value compiles nothing, and each data set may have its own.
_NUMERIC = ("lam", "key", "scale", "init", "c1", "penalty_weights")


@dataclasses.dataclass(frozen=True)
class Call:
    """An estimator with its static keywords. A new value compiles anew."""

    estimator: Callable[..., Result]
    # With each value's type, since 1 == True and the estimator accepts only one of them.
    static: tuple[tuple[str, Any, type], ...]
    key_impl: Any  # keys travel as plain integers, which NumPy can hold
    code: str | None = None  # for a function of the user's, a digest of what it computes now
    axis: Axis | None = None  # for `calibrate`, since X travels without its labels

    def __repr__(self) -> str:
        """The same in every process, unlike that of a function."""
        return f"Call{self.name, self.static, self.key_impl, self.code, self.axis}"

    @property
    def name(self) -> str:
        return getattr(self.estimator, "__name__", type(self.estimator).__name__)

    @property
    def keywords(self) -> dict[str, Any]:
        return {name: value for name, value, _ in self.static}

    @property
    def is_ours(self) -> bool:
        return is_ours(self.estimator)

    @property
    def is_penalised(self) -> bool:
        return "lam" in inspect.signature(self.estimator).parameters

    def with_keywords(self, arrays: dict[str, Any]) -> dict[str, Any]:
        """All the keywords, as the estimator takes them."""
        if "key" in arrays:
            arrays = arrays | {"key": jax.random.wrap_key_data(arrays["key"], impl=self.key_impl)}
        return self.keywords | arrays

    def __call__(self, X: Any, y: Any, **arrays: Any) -> Result:
        X = X if self.axis is None else Labelled(X, self.axis)
        fit = self.estimator(X, y, **self.with_keywords(arrays))
        if not isinstance(fit, Result):
            raise ValueError(
                "estimator must return a jaxmm.Fit or a jaxmm.Calibration, not"
                f" {type(fit).__name__}."
            )
        return fit


def is_ours(estimator: Callable[..., Result]) -> bool:
    """Whether this is one of jaxmm's estimators, not a function around one."""
    # Unlike `__module__`, a wrapper does not copy these.
    return getattr(estimator, "__globals__", {}).get("__name__", "").startswith("jaxmm.")


def unwrap(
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


def split(
    estimator: Callable[..., Result], keywords: dict[str, Any], each: Mapping[str, Any] | None
) -> tuple[Call, dict[str, Any], dict[str, Any]]:
    """The call, the arrays that all data sets share, and those with one entry a data set."""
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
        if name == "pretreatments" and is_ours(estimator):
            value = as_static(value)
        is_array = isinstance(value, np.ndarray | jax.Array)
        if name in _NUMERIC or (is_array and value.ndim):
            shared[name] = _as_arrays(value, name)
        else:
            static[name] = value.item() if is_array else _hashable(value, name)
    varying = {name: _as_arrays(value, name) for name, value in each.items()}
    key = as_keys(each.get("key", keywords.get("key")))
    if is_ours(estimator):  # a default that is spelt out must not call for another program
        usual = defaults(estimator) | {"options": Options()}
        static = {k: x for k, x in static.items() if not _is_same(x, usual.get(k, ...))}
        key = key_from_seed(0) if key is None else key
    call = Call(
        estimator,
        tuple((name, static[name], type(static[name])) for name in sorted(static)),
        None if key is None else jax.random.key_impl(key),
    )
    return call, shared, varying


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


def defaults(estimator: Callable[..., Result]) -> dict[str, Any]:
    """The values of the keywords that a call may leave out."""
    parameters = inspect.signature(estimator).parameters.values()
    return {p.name: p.default for p in parameters if p.default is not p.empty}


def _is_same(value: Any, default: Any) -> bool:
    return type(value) is type(default) and value == default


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
