"""The keywords that define an estimator's objective. None may be traced."""

import math
from collections.abc import Callable
from typing import Any

from jaxmm._inputs.arrays import as_numbers, is_traced, on_host, require
from jaxmm._records.request import LossName, Model


def check_q(q: Any) -> float:
    return _constant(q, "q", "a positive number", lambda x: x > 0)


def check_power(power: Any) -> float:
    return _constant(power, "power", "a number of at least 0", lambda x: x >= 0)


def check_l1_ratio(l1_ratio: Any) -> float:
    return _constant(l1_ratio, "l1_ratio", "between 0 and 1", lambda x: 0 <= x <= 1)


def check_keep(keep: Any) -> float:
    return _constant(keep, "keep", "between 0.5 and 1", lambda x: 0.5 <= x <= 1)


def elastic_net(name: str, loss: LossName, ratio: float) -> Model:
    """At either end of `l1_ratio` it is a Lasso or a ridge."""
    return Model(name, loss, q=2 - ratio) if ratio in (0, 1) else Model(name, loss, mixed=True)


def _constant(x: Any, name: str, wanted: str, valid: Callable[[float], bool]) -> float:
    if is_traced(x):
        raise ValueError(
            f"{name} must be a plain Python number, so jax.jit, jax.vmap and jax.grad cannot vary"
            " it. Fix its value with functools.partial, or list it in the static_argnames of"
            " jax.jit."
        )
    array = on_host(as_numbers(x, name))
    require(array.ndim == 0 and math.isfinite(array) and valid(float(array)), name, wanted, x)
    return float(array)
