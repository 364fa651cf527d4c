"""Where a new row lies among the training rows: their region, and the row's leverage.

With the leverage h, the variance of a prediction's error is about (1 + h) times that of the noise.
`xp` is NumPy or jax.numpy. Rows are (..., m, p), less the fit's anchor, and a batched record has as
many leading axes as they have.
"""

from typing import Any, NamedTuple

import jax
from jax import Array
from jaxtyping import Float, Int

from jaxmm._core.arrays import ByColumn, ByRow, Integer, Scalar

N_AXES = 8
# How far beyond a column's range a cell may lie, in widths of that range.
_BEYOND_SELECTED, _ABSURD = 1, 20
N_COLUMNS = 24


class Domain(NamedTuple):
    low: ByColumn  # the columns' ranges
    high: ByColumn
    per_unit: ByColumn  # what standardises a column; 0 if the design has only 0 there
    axes: Float[Array, "axes p"]  # the principal directions of the standardised rows
    offsets: Float[Array, "axes"]  # the scores of the anchor
    gains: Float[Array, "axes"]  # what standardises a score; 0 for an axis that is not in use
    limits: Float[Array, "2"]  # on the `distances`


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


class ColumnLeverage(NamedTuple):
    """That of least squares on the largest terms of a fit: h = ‖(1, x[columns]) · whitening‖²."""

    columns: Int[Array, "terms"]
    whitening: Float[Array, "k k"]  # k is 1 + terms
    held_out: ByRow  # each training row's, as if it were new
    fitted: ByRow  # and its prediction then, less the origin of y

    def of(self, xp: Any, rows: Array) -> Array:
        """(..., m), for rows less the fit's anchor."""
        cells = xp.take_along_axis(rows, self.columns[..., None, :], axis=-1)
        scores = cells @ self.whitening[..., 1:, :] + self.whitening[..., :1, :]
        return xp.sum(xp.square(scores), axis=-1)


class RidgeLeverage(NamedTuple):
    """That of a calibration's best plain ridge, h = zᵀ(AᵀA + λ)⁻¹z, with A = 0 off the `axes`."""

    choice: Integer  # its pretreatment
    centre: ByColumn  # z is a pretreated row less its anchor and this, times the `scalings`
    scalings: ByColumn
    axes: Float[Array, "directions p"]  # orthonormal
    whitening: Float[Array, "directions directions"]
    lam: Scalar
    held_out: ByRow  # as in a `ColumnLeverage`
    fitted: ByRow

    def of(self, xp: Any, rows: Array) -> Array:
        """(m,), for one calibration."""
        z = (rows - self.centre[None]) * self.scalings[None]
        scores = z @ self.axes.T
        along, off = scores @ self.whitening, z - scores @ self.axes
        return xp.sum(xp.square(along), axis=1) + xp.sum(xp.square(off), axis=1) / self.lam


Leverage = ColumnLeverage | RidgeLeverage
