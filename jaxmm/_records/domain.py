"""The region of the good training rows, and the tests of new rows against it.

`xp` is NumPy or jax.numpy. Rows are (..., m, p), less the fit's anchor, and a batched domain has as
many leading axes as they have.
"""

from typing import Any, NamedTuple

import jax
from jax import Array

N_AXES = 8
# How far beyond a column's range a cell may lie, in widths of that range.
_BEYOND_SELECTED, _ABSURD = 1, 20


class Domain(NamedTuple):
    low: Array  # (p,), the columns' ranges
    high: Array
    per_unit: Array  # (p,), what standardises a column; 0 if the design has only 0 there
    axes: Array  # (N_AXES, p), the principal directions of the standardised rows
    offsets: Array  # (N_AXES,), the scores of the anchor
    gains: Array  # (N_AXES,), what standardises a score; 0 for an axis that is not in use
    limits: Array  # (2,), on the `distances`


def distances(xp: Any, domain: Domain, cells: Array) -> tuple[Array, Array]:
    """Of standardised rows, along the axes and from them: a chemometrician's √T² and √Q."""
    with jax.default_matmul_precision("highest"):
        scores = cells @ xp.swapaxes(domain.axes, -1, -2) + domain.offsets[..., None, :]
        rest = cells - scores @ domain.axes
    along = scores * domain.gains[..., None, :]
    return xp.linalg.norm(along, axis=-1), xp.linalg.norm(rest, axis=-1)


def is_outside(xp: Any, domain: Domain, coef: Array, rows: Array) -> Array:
    """(..., m). A NaN, in a row or in the fit, puts the row outside."""
    margin = xp.where(coef != 0, _BEYOND_SELECTED, _ABSURD).astype(rows.dtype)
    along, off = distances(xp, domain, rows * domain.per_unit[..., None, :])
    near = (along <= domain.limits[..., :1]) & (off <= domain.limits[..., 1:])
    return ~(near & xp.all(_in_range(domain, margin, rows), axis=-1))


def absurd_cells(domain: Domain, rows: Any) -> Any:
    """(..., m, p): those far beyond the range of a column that could be fitted."""
    return ~_in_range(domain, _ABSURD, rows) & (domain.per_unit > 0)[..., None, :]


def _in_range(domain: Domain, margin: Any, rows: Array) -> Array:
    allowance = margin * (domain.high - domain.low)
    low, high = (domain.low - allowance)[..., None, :], (domain.high + allowance)[..., None, :]
    return (rows >= low) & (rows <= high)
