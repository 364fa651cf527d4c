"""JAX's float64 setting, carried to the workers of `n_jobs`, which start without it."""

import contextlib
import os
import threading
from typing import Any, Self

import jax
from sklearn.base import BaseEstimator

_Place = tuple[int, int]  # a process and one of its threads


class KeepsPrecision(BaseEstimator):
    """An estimator that notes, whenever it is made, cloned or pickled, where float64 is enabled.

    In that place the current setting holds, and anywhere else float64 does.
    """

    _float64_in: _Place | None = None

    def __post_init__(self) -> None:
        self._note_precision()

    def __sklearn_clone__(self) -> Self:
        clone = super().__sklearn_clone__()
        # The original takes note too, as joblib goes on to clone it in other threads.
        if place := self._note_precision():
            clone._float64_in = place
        return clone

    def __getstate__(self) -> dict[str, Any]:
        self._note_precision()
        return super().__getstate__()

    def _precision(self) -> contextlib.AbstractContextManager[Any]:
        """The context to compute in."""
        is_elsewhere = self._float64_in not in (None, _here())
        return jax.enable_x64(True) if is_elsewhere else contextlib.nullcontext()

    def _note_precision(self) -> _Place | None:
        if self._float64_in is None and jax.config.values["jax_enable_x64"]:
            self._float64_in = _here()
        elif self._float64_in == _here() and not jax.config.values["jax_enable_x64"]:
            self._float64_in = None
        return self._float64_in


def _here() -> _Place:
    return os.getpid(), threading.get_ident()
