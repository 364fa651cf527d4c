"""What a `Fit` and a `Calibration` share: being a pytree, forming a batch, and their provenance."""

import dataclasses
import inspect
import os
import platform
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxmm import _version
from jaxmm._core.arrays import branch
from jaxmm._host import forks
from jaxmm._inputs.arrays import is_traced, on_host
from jaxmm._inputs.labels import Names
from jaxmm._records.options import Options
from jaxmm._records.status import Status
from jaxmm._results import released
from jaxmm._results.summary import brief, summarize

_MOST_LISTED = 32
_T = TypeVar("_T")
STATIC, NO_LEAF = {"static": True}, {"dropped": True}  # the metadata of fields without arrays


class Provenance(NamedTuple):
    """It is no part of a fit's pytree, so fits that were made differently still stack."""

    function: str
    keywords: dict[str, str]
    software: dict[str, str]


def defaults_of(function: Callable) -> dict[str, Any]:
    """The values of the keywords that a call may leave out."""
    parameters = inspect.signature(function).parameters.values()
    return {p.name: p.default for p in parameters if p.default is not p.empty}


def with_provenance(result: Any, function: str, keywords: Mapping[str, Any]) -> Any:
    described = {name: describe(x) for name, x in keywords.items() if name not in ("X", "y")}
    return dataclasses.replace(result, provenance=Provenance(function, described, software()))


def software() -> dict[str, str]:
    """All that decides the last digits of a result, apart from the processor."""
    return {
        "jaxmm": _version.__version__,
        "JAX": jax.__version__,
        "NumPy": np.__version__,
        "SciPy": scipy.__version__,
        "Python": platform.python_version(),
        "System": f"{platform.system()} {platform.machine()}",
        "JAX backend": jax.default_backend(),
        "JAXMM_COMPILE": os.environ.get("JAXMM_COMPILE", "").strip().lower() or "auto",
    }


def describe(x: Any) -> str:
    """As one would type it. A long array belongs to the data, and only its size is noted."""
    if x is None or isinstance(x, str):
        return repr(x)
    if isinstance(x, Options):
        changed = [f.name for f in dataclasses.fields(x) if getattr(x, f.name) != f.default]
        return f"Options({', '.join(f'{name}={describe(getattr(x, name))}' for name in changed)})"
    if isinstance(x, list | tuple | range):
        listed = len(x) <= _MOST_LISTED
        return f"[{', '.join(map(describe, x))}]" if listed else f"<{len(x):,} values>"
    if not isinstance(shape := getattr(x, "shape", None), tuple):
        return getattr(x, "__name__", None) or " ".join(repr(x).split())
    if np.prod(shape) > _MOST_LISTED or is_traced(x):
        return f"<{' by '.join(f'{size:,}' for size in shape)} values>"
    if isinstance(x, jax.Array) and jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key):
        return _describe_key(x)
    return describe(on_host(x).tolist())


def _describe_key(key: jax.Array) -> str:
    words, generator = on_host(jax.random.key_data(key)), str(jax.random.key_impl(key))
    if generator == "threefry2x32" and words.ndim == 1 and words[0] == 0:
        return f"jax.random.key({words[1]})"
    return f"jax.random.wrap_key_data(np.uint32({words.tolist()}), impl={generator!r})"


class Result:
    """The base of both. `predicting`, `summary` and `saving` serve any result through its hooks."""

    scale: Array
    residuals: Array
    held_out_residuals: Array | None
    weights: Array
    outliers: Array
    mask: Array
    status: Array
    doubts: Array | None
    sample_weight: Array | None
    domain: Any
    estimator: str
    feature_names: tuple[str, ...] | None
    provenance: Provenance | None

    _broadcasts: ClassVar[bool] = False  # whether its rules for new rows take a batch at once

    def predict(self, X: Any) -> Any:
        raise NotImplementedError

    def outside(self, X: Any) -> Any:
        raise NotImplementedError

    def summary(self) -> str:
        """The RMSECV, the model's main terms, the flagged rows, the status and the doubts."""
        return summarize(self)

    def __repr__(self) -> str:
        return brief(self)

    def __getitem__(self, index: Any) -> Self:
        """One data set's result, or for a slice, a list or a mask those of several."""
        shape = _batch_shape(self)
        if isinstance(index, str):
            raise TypeError(f"A batch is indexed by position, as in fits[0], and not by {index!r}.")
        if not is_traced(index):
            # NumPy checks the index, which JAX would clamp, and keeps it off the fit's own axes.
            grids = np.indices(shape, sparse=True)
            index = tuple(np.broadcast_to(grid, shape)[jax.device_get(index)] for grid in grids)
        whole: Any = self
        part = jax.tree.map(lambda x: x[index], whole)
        return dataclasses.replace(part, provenance=whole.provenance)

    def __len__(self) -> int:
        return _batch_shape(self)[0]

    def __bool__(self) -> bool:
        return True  # or Python would ask for the length, which a single fit lacks

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(released.completed(type(self).__name__, state))

    @property
    def _shape(self) -> tuple[int, ...]:
        """That of the batch, and then the number of columns."""
        raise NotImplementedError

    def _rows(self, xp: Any, X: Any) -> Any:
        """New rows (m, p) in the form that its rules take."""
        raise NotImplementedError

    def _faults(self, xp: Any, rows: Any) -> tuple[Any, Any]:
        """On the host: the rows that are dead scans, and the cells that are absurd."""
        raise NotImplementedError

    @property
    def _linear_parts(self) -> list[tuple[Callable[[Any], Any], float, Any]]:
        """For each: the function that prepares its rows, its share, and its `Fit`."""
        raise NotImplementedError

    def _outcome(self) -> list[str]:
        """The lines of its repr, for a single result that has estimates."""
        raise NotImplementedError

    def _details(self) -> list[str]:
        """Those that its summary adds."""
        raise NotImplementedError

    def _map(self, change: Callable[[Any], Any]) -> Self:
        """With `change` made to it, and to any pilot."""
        return change(self)


AnyResult = TypeVar("AnyResult", bound=Result)


def as_pytree(cls: type[_T]) -> type[_T]:
    """Register a dataclass without its provenance, so that fits of different calls stack."""
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    data, static, dropped = (
        [f.name for f in fields if f.metadata == x] for x in ({}, STATIC, NO_LEAF)
    )
    return jax.tree_util.register_dataclass(cls, data, static, drop_fields=dropped)


def _batch_shape(result: Any) -> tuple[int, ...]:
    if shape := np.shape(result.status):
        return shape
    raise TypeError(
        f"This {type(result).__name__} is that of one data set. Only a batch, such as fit_many"
        " returns, has a length and can be indexed."
    )


def take(batch: _T, indices: Any) -> _T:
    return jax.tree.map(lambda x: x[indices], batch)


def replaced(result: AnyResult, **fields: Any) -> AnyResult:
    return dataclasses.replace(result, **fields)  # type: ignore[type-var]


def to_host(result: AnyResult) -> AnyResult:
    """With NumPy's arrays in place of JAX's."""
    return replaced(forks.device_get(result), provenance=result.provenance)


def with_names(result: AnyResult, names: Names | None) -> AnyResult:
    """Column names go on outside the program, so that new names need no new one."""
    return result._map(lambda x: replaced(x, feature_names=names))


def void_if_faulty(result: AnyResult, fault: Array) -> AnyResult:
    """NaN in place of every estimate, so that a fault cannot pass for a fit."""
    status = jnp.where(fault == 0, result.status, fault)
    faulty = status >= int(Status.NONFINITE_DATA)

    def void(x: Array) -> Array:
        return jnp.full_like(x, jnp.nan) if jnp.issubdtype(x.dtype, jnp.floating) else x

    def marked(part: AnyResult) -> AnyResult:
        doubts = None if part.doubts is None else jnp.where(faulty, 0, part.doubts)
        own = jnp.where(faulty, status, part.status)
        return replaced(part, status=own, outliers=part.outliers & ~faulty, doubts=doubts)

    return replaced(branch(faulty, jax.tree.map(void, result), result)._map(marked), status=status)
