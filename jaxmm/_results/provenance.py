"""How a fit was made, as text for its report."""

import dataclasses
import functools
import inspect
import os
import platform
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np
import scipy

import jaxmm
from jaxmm._inputs.arrays import is_traced, on_host
from jaxmm._records.options import Options
from jaxmm._spectra.pretreatment import Pretreatment

_P = ParamSpec("_P")
_T = TypeVar("_T")
_MOST_LISTED = 32


class Provenance(NamedTuple):
    """It is no part of a fit's pytree, so fits that were made differently still stack."""

    function: str
    keywords: dict[str, str]
    software: dict[str, str]


def pytree_without_provenance(cls: type[_T]) -> type[_T]:
    fields = [f for f in dataclasses.fields(cls) if f.name != "provenance"]  # type: ignore[arg-type]
    data, static = (
        [f.name for f in fields if ("static" in f.metadata) == x] for x in (False, True)
    )
    return jax.tree_util.register_dataclass(cls, data, static, drop_fields=["provenance"])


def recorded(estimator: Callable[_P, _T]) -> Callable[_P, _T]:
    """Have the results of `estimator` note the call, unless they are traced."""

    @functools.wraps(estimator)
    def call(*args: _P.args, **keywords: _P.kwargs) -> _T:
        result: Any = estimator(*args, **keywords)
        if not hasattr(result, "provenance") or is_traced(result):
            return result
        return with_provenance(result, estimator.__name__, defaults_of(estimator) | keywords)

    return call


def defaults_of(function: Callable) -> dict[str, Any]:
    return dict(getattr(inspect.unwrap(function), "__kwdefaults__", None) or {})


def with_provenance(result: Any, function: str, keywords: Mapping[str, Any]) -> Any:
    described = {name: describe(x) for name, x in keywords.items() if name not in ("X", "y")}
    return dataclasses.replace(result, provenance=Provenance(function, described, software()))


def software() -> dict[str, str]:
    """All that decides the last digits of a result, apart from the processor."""
    return {
        "jaxmm": jaxmm.__version__,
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
    if x is None or isinstance(x, str | Pretreatment):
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
