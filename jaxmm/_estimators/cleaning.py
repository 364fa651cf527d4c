"""`clean_cells` and its result.

An eager call pads to a bucket and shares the fits' cache of programs. It takes offsets off and puts
the replacements in on the host, so that no good cell is ever rounded.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmm._cells import learning, repairing
from jaxmm._cells.repairing import Relations
from jaxmm._host import forks
from jaxmm._host.messages import announced_jit
from jaxmm._inputs.arrays import AnyArray, as_numbers, is_traced, on_host, require
from jaxmm._inputs.data import (
    centre,
    check_mask,
    check_matrix,
    check_new_rows,
    check_no_empty_column,
    check_range,
    working_dtype,
)
from jaxmm._inputs.labels import check_columns, check_rows, column_names
from jaxmm._records.request import ArrayLike
from jaxmm._run.call import device_of, is_plain, jax_arrays, run, wants_compiler_for
from jaxmm._run.padding import bucket, grown

_LARGEST_CUTOFF = 1e12  # as good as infinity, but 0 times it is 0


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CleanedCells:
    """The result of `clean_cells`. An immutable pytree; batching adds leading axes.

    Attributes:
        values: (n, p), X with the flagged cells replaced, and every other cell bit for bit.
        flagged: (n, p), the cells that were bad or missing.
        centres, relations: what `apply` computes from; not for direct use.
        feature_names: the column names, if X had any.
    """

    values: Any
    flagged: Any
    centres: Any  # (2, p), the columns' medians, each as a sum that keeps a large offset's digits
    relations: Relations
    feature_names: tuple[str, ...] | None = dataclasses.field(
        default=None, metadata={"static": True}
    )

    def apply(self, X: ArrayLike) -> Any:
        """New rows X, of shape (m, p) or (p,), with their bad and missing cells replaced.

        Nothing is refitted, and no row has an effect on another. A batch of cleaners takes one X
        for all, or (..., m, p) with one for each.
        """
        return self._clean(X)[0]

    def flag(self, X: ArrayLike) -> Any:
        """Booleans: the cells of X that `apply` replaces."""
        return self._clean(X)[1]

    def _clean(self, X: ArrayLike) -> tuple[Any, Any]:
        X = check_new_rows(X, np.shape(self.relations.units), self.feature_names)
        return _clean(self.centres, self.relations, X)

    def __repr__(self) -> str:
        flagged = self.flagged
        if is_traced(flagged) or not isinstance(flagged, np.ndarray | jax.Array):
            return f"CleanedCells(flagged={flagged!r})"
        flagged = on_host(flagged)
        if flagged.dtype != bool or flagged.ndim < 2:  # after jax.tree.map
            return f"CleanedCells(flagged={flagged!r})"
        shape, rows = " x ".join(map(str, flagged.shape)), flagged.any(axis=-1).sum()
        return f"CleanedCells: {flagged.sum()} of {shape} cells replaced, in {rows} rows"


def clean_cells(
    X: ArrayLike, *, cutoff: ArrayLike = 5.0, mask: ArrayLike | None = None
) -> CleanedCells:
    """Replace the bad and the missing cells of X by what the rest of their row predicts.

    The prediction comes from a few factors, whose number is chosen from the data, and from the
    neighbouring columns. A deviation that a whole row, a band of columns or many cells of one
    column share is taken for data. A row that is missing throughout gets the typical row.

    Args:
        X: (n, p), which may hold NaN and infinity. A JAX array gives JAX arrays, and anything else
            NumPy's, so that float64 keeps its digits.
        cutoff: how many robust deviations from its prediction make a cell bad. With infinity only
            the missing and the absurd ones are replaced.
        mask: (n,) booleans. False rows have no effect, and come back as they are, unflagged.

    Raises:
        ValueError: on bad input, such as a column that is missing throughout. Under `jit` or `vmap`
            that column is flagged and stays NaN.
    """
    check_rows({"X": X, "mask": mask})
    check_columns(X=X)
    names, X = column_names(X), check_matrix(X, "To clean many data sets, use jax.vmap.")
    mask, cutoff = check_mask(mask, len(X)), as_numbers(cutoff, "cutoff")
    is_valid = cutoff.shape == () and (is_traced(cutoff) or on_host(cutoff) > 0)
    require(bool(is_valid), "cutoff", "a positive number", cutoff)
    if not is_traced(mask):
        if not on_host(mask).any():
            raise ValueError(
                "mask is False in every row, so there is nothing to learn from. Set it to True for"
                " the rows to keep."
            )
        if not is_traced(X):
            check_no_empty_column(on_host(X), "X", on_host(mask), names)
    centres, relations = _learn(X, mask, cutoff)
    values, flagged = _clean(centres, relations, X, mask)
    return CleanedCells(values, flagged, centres, relations, names)


def _learn(X: AnyArray, mask: AnyArray, cutoff: AnyArray) -> tuple[Any, Relations]:
    """The centres and the relations of the columns."""
    dtype, arrays = working_dtype(X), jax_arrays((X, mask, cutoff))
    if not is_plain(arrays):
        return _learn_traced(centre(X, dtype, None, shift=False).values, mask, cutoff)
    X, mask, device = on_host(X), on_host(mask), device_of(arrays)
    check_range(np.nan_to_num(X, posinf=0, neginf=0), "X", mask, dtype)
    values, origin = centre(X, dtype, mask, shift=True)
    shape, p = bucket(X.shape, penalised=True), X.shape[1]
    cutoff = np.asarray(min(float(on_host(cutoff)), _LARGEST_CUTOFF), dtype)
    learnt = _run(
        learning.learn, device, grown(values, shape, 0), grown(mask, shape[:1], 0), cutoff
    )
    medians, relations = jax.tree.map(lambda x: x[..., :p].copy() if x.ndim else x, learnt)
    medians = origin.sum(axis=0, dtype=np.float64) + medians
    centres = np.stack([medians, medians - medians.astype(dtype)]).astype(dtype)
    return forks.device_put((centres, relations), device) if arrays else (centres, relations)


def _clean(
    centres: Any, relations: Relations, X: AnyArray, mask: AnyArray | None = None
) -> tuple[Any, Any]:
    """X with its flagged cells replaced, and those flags, for one cleaner or a batch."""
    arrays, is_jax = jax_arrays((centres, relations, X, mask)), isinstance(X, Array)
    if plain := is_plain(arrays):
        centres, relations, X, mask = forks.device_get((centres, relations, X, mask))
    rows = X if X.ndim > 1 else X.reshape(1, -1)
    if not jnp.issubdtype(X.dtype, jnp.floating):
        rows = rows.astype(centres.dtype if is_jax else np.float64)
    mask = np.ones(rows.shape[-2], bool) if mask is None else mask
    clean_all: Any = functools.partial(_clean_each, device_of(arrays)) if plain else _clean_traced
    values, flagged = (
        x if X.ndim > 1 else x[..., 0, :] for x in clean_all(centres, relations, rows, mask)
    )
    if plain and is_jax:
        return forks.device_put((values, flagged), device_of(arrays))
    return values, flagged


def _clean_each(
    device: Any, centres: np.ndarray, relations: Relations, X: np.ndarray, mask: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    *cleaners, X = _broadcast(np, centres, relations, X)
    values, flagged = X.copy(), np.zeros(X.shape, bool)
    for index in np.ndindex(X.shape[:-2]):
        cleaner = jax.tree.map(operator.itemgetter(index), cleaners)
        found, replacements = _repair(device, values[index], *cleaner)
        flagged[index] = found & mask[:, None]
        values[index][flagged[index]] = replacements[flagged[index]]
    return values, flagged


def _repair(
    device: Any, X: np.ndarray, centres: np.ndarray, relations: Relations
) -> tuple[np.ndarray, np.ndarray]:
    dtype, medians = working_dtype(centres), centres.sum(axis=0, dtype=np.float64)
    centred = centre(X.astype(np.float64) - medians, dtype, None, shift=False).values
    (n, p), shape = X.shape, bucket(X.shape, penalised=True)
    padded = jax.tree.map(
        lambda x: (grown(x, (*x.shape[:-1], shape[1]), 0) if x.ndim else x).astype(dtype), relations
    )
    flagged, replacements = _run(repairing.repair_cells, device, padded, grown(centred, shape, 0))
    return flagged[:n, :p], replacements[:n, :p] + medians


def _run(function: Callable[..., Any], device: Any, *arguments: Any) -> Any:
    return run(function, (), arguments, device, compiled=wants_compiler_for(arguments))


def _broadcast(xp: Any, centres: Any, relations: Relations, X: Any) -> tuple[Any, Relations, Any]:
    """Give the cleaners and the data sets the same batch axes, by NumPy or by JAX."""
    own = centres.shape[:-2]
    batch = np.broadcast_shapes(own, X.shape[:-2])
    centres, relations = jax.tree.map(
        lambda x: xp.broadcast_to(x, batch + x.shape[len(own) :]), (centres, relations)
    )
    return centres, relations, xp.broadcast_to(X, batch + X.shape[-2:])


@announced_jit
def _learn_traced(X: Array, mask: Array, cutoff: Array) -> tuple[Array, Relations]:
    cutoff = jnp.minimum(cutoff.astype(X.dtype), _LARGEST_CUTOFF)
    medians, relations = learning.learn(*lax.stop_gradient((X, mask, cutoff)))
    medians = jnp.where(cutoff > 0, medians, jnp.nan)  # a bad cutoff cannot raise here
    return jnp.stack([medians, jnp.zeros_like(medians)]), relations


@announced_jit
def _clean_traced(
    centres: Array, relations: Relations, X: Array, mask: Array
) -> tuple[Array, Array]:
    def clean_one(centres: Array, relations: Relations, X: Array) -> tuple[Array, Array]:
        high, low = centres[:1], centres[1:]
        # The barrier keeps XLA from adding up the two terms first.
        centred = lax.optimization_barrier(lax.stop_gradient(X).astype(high.dtype) - high) - low
        flagged, replacements = repairing.repair_cells(relations, centred)
        flagged &= mask[:, None]
        return jnp.where(flagged, (replacements + low + high).astype(X.dtype), X), flagged

    centres, relations, X = _broadcast(jnp, centres, relations, X)
    clean_all: Callable[..., tuple[Array, Array]] = clean_one
    for _ in X.shape[:-2]:
        clean_all = jax.vmap(clean_all)
    return clean_all(centres, relations, X)
