"""`clean_cells` and its result.

A plain call takes offsets off and puts the replacements in on the host, so that no good cell is
ever rounded.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxmm._cells.repairing import Relations, learn, repair_cells
from jaxmm._core.arrays import ByColumn, Cells, RowMask, Scalar
from jaxmm._host import forks
from jaxmm._inputs.arrays import as_numbers, is_traced, on_host, require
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
from jaxmm._results.predicting import for_each
from jaxmm._results.result import STATIC
from jaxmm._run.call import Call, Place, Procedure, on_device, place_of, run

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

    values: Cells
    flagged: Bool[Array, "n p"]
    centres: Float[Array, "2 p"]  # the medians, each as a sum that keeps a large offset's digits
    relations: Relations
    feature_names: tuple[str, ...] | None = dataclasses.field(default=None, metadata=STATIC)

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
        flagged: Any = self.flagged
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


class _Table(NamedTuple):
    X: Cells
    mask: RowMask
    cutoff: Scalar


class _Learnt(NamedTuple):
    medians: ByColumn
    relations: Relations


class _NewRows(NamedTuple):
    relations: Relations
    centred: Cells


class _Repairs(NamedTuple):
    flagged: Bool[Array, "n p"]
    replacements: Cells


def _learning(table: _Table) -> _Learnt:
    X, mask, cutoff = lax.stop_gradient(table)
    medians, relations = learn(X, mask, cutoff)
    return _Learnt(jnp.where(cutoff > 0, medians, jnp.nan), relations)  # a trace cannot raise


def _repairing(rows: _NewRows) -> _Repairs:
    return _Repairs(*repair_cells(*rows))


@dataclasses.dataclass(frozen=True)
class _Learning(Procedure):
    stages = (_learning,)


@dataclasses.dataclass(frozen=True)
class _Repairing(Procedure):
    stages = (_repairing,)


def _learn(X: Any, mask: Any, cutoff: Any) -> tuple[Any, Relations]:
    """The centres and the relations of the columns."""
    dtype, place = working_dtype(X), place_of((X, mask, cutoff))
    is_jax = any(isinstance(x, Array) for x in (X, mask, cutoff))
    if place.is_plain:
        X, mask, cutoff = forks.device_get((X, mask, cutoff))
        check_range(np.nan_to_num(X, posinf=0, neginf=0), "X", mask, dtype)
    values, origin = centre(X, dtype, mask if place.is_plain else None, shift=place.is_plain)
    xp = jnp if is_traced(cutoff) else np
    cutoff = xp.minimum(cutoff.astype(float), _LARGEST_CUTOFF)
    table = _Table(values, mask, xp.asarray(cutoff, dtype))
    medians, relations = run(Call[_Learnt](_Learning(), table, X.shape), place)
    if not place.is_plain:
        return jnp.stack([medians, jnp.zeros_like(medians)]), relations
    medians = origin.sum(axis=0, dtype=np.float64) + medians
    centres = np.stack([medians, medians - medians.astype(dtype)]).astype(dtype)
    return on_device((centres, relations), place.device) if is_jax else (centres, relations)


def _clean(centres: Any, relations: Relations, X: Any, mask: Any = None) -> tuple[Any, Any]:
    """X with its flagged cells replaced, and those flags, for one cleaner or a batch."""
    place, is_jax = place_of((centres, relations, X, mask)), isinstance(X, Array)
    if place.is_plain:
        centres, relations, X, mask = forks.device_get((centres, relations, X, mask))
    rows = X if X.ndim > 1 else X.reshape(1, -1)
    if not jnp.issubdtype(X.dtype, jnp.floating):
        rows = rows.astype(centres.dtype if is_jax else np.float64)
    mask = np.ones(rows.shape[-2], bool) if mask is None else mask
    if place.is_plain:
        one = functools.partial(_clean_on_host, place, mask)
        found = for_each(np, one, (centres, relations), centres.shape[:-2], rows)
    else:
        forks.require_xla_for_tracing()
        found = _clean_traced(centres, relations, rows, mask)
    found = found if X.ndim > 1 else tuple(x[..., 0, :] for x in found)
    return on_device(found, place.device) if place.is_plain and is_jax else found


def _clean_on_host(place: Place, mask: Any, cleaner: Any, X: np.ndarray) -> tuple[Any, Any]:
    centres, relations = cleaner
    dtype, medians = working_dtype(centres), centres.sum(axis=0, dtype=np.float64)
    centred = centre(X.astype(np.float64) - medians, dtype, None, shift=False).values
    rows = _NewRows(jax.tree.map(lambda x: np.asarray(x, dtype), relations), centred)
    flagged, replacements = run(Call[_Repairs](_Repairing(), rows, X.shape), place)
    values, flagged = X.copy(), flagged & mask[:, None]
    values[flagged] = (replacements + medians)[flagged]
    return values, flagged


@jax.jit
def _clean_traced(centres: Array, relations: Relations, X: Array, mask: Array) -> Any:
    def one(cleaner: Any, X: Array) -> tuple[Array, Array]:
        high, low = cleaner[0][:1], cleaner[0][1:]
        # The barrier keeps XLA from adding up the two terms first.
        centred = lax.optimization_barrier(lax.stop_gradient(X).astype(high.dtype) - high) - low
        flagged, replacements = repair_cells(cleaner[1], centred)
        flagged &= mask[:, None]
        return jnp.where(flagged, (replacements + low + high).astype(X.dtype), X), flagged

    return for_each(jnp, one, (centres, relations), centres.shape[:-2], X)
