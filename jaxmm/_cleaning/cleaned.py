"""`clean_cells` and its result."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxmm._cells.repairing import Relations
from jaxmm._cleaning import running
from jaxmm._inputs.arrays import as_numbers, is_traced, on_host, require
from jaxmm._inputs.data import check_mask, check_matrix, check_new_rows, check_no_empty_column
from jaxmm._inputs.labels import check_columns, check_rows, column_names
from jaxmm._records.request import ArrayLike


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
        return running.clean(self.centres, self.relations, X)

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
    centres, relations = running.learn(X, mask, cutoff)
    values, flagged = running.clean(centres, relations, X, mask)
    return CleanedCells(values, flagged, centres, relations, names)
