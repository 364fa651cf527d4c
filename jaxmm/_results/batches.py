"""Taking fits out of a batch."""

import dataclasses
from typing import Any, Self, TypeVar

import jax
import numpy as np

from jaxmm._inputs.arrays import is_traced

_T = TypeVar("_T")


class Indexable:
    """`fits[i]`, `len(fits)` and loops, over the axes that batching has added to a result."""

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


def _batch_shape(result: Any) -> tuple[int, ...]:
    if shape := np.shape(result.status):
        return shape
    raise TypeError(
        f"This {type(result).__name__} is that of one data set. Only a batch, such as fit_many"
        " returns, has a length and can be indexed."
    )


def take(batch: _T, indices: np.ndarray | int) -> _T:
    return jax.tree.map(lambda x: x[indices], batch)
