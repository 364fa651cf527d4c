"""How far a row lies from the training rows, in the directions that a model's error depends on.

With the leverage h, the variance of a prediction's error is about (1 + h) times that of the noise.
`xp` is NumPy or jax.numpy, and a batched record has as many leading axes as the rows have.
"""

from typing import Any, NamedTuple

from jax import Array

N_COLUMNS = 24


class ColumnLeverage(NamedTuple):
    """That of least squares on the largest terms of a fit: h = ‖(1, x[columns]) · whitening‖²."""

    columns: Array  # (N_COLUMNS,)
    whitening: Array  # (1 + N_COLUMNS, 1 + N_COLUMNS)
    held_out: Array  # (n,), each training row's, as if it were new
    fitted: Array  # (n,), and its prediction then, less the origin of y

    def of(self, xp: Any, rows: Array) -> Array:
        """(..., m), for rows less the fit's anchor."""
        cells = xp.take_along_axis(rows, self.columns[..., None, :], axis=-1)
        scores = cells @ self.whitening[..., 1:, :] + self.whitening[..., :1, :]
        return xp.sum(xp.square(scores), axis=-1)


class RidgeLeverage(NamedTuple):
    """That of a calibration's best plain ridge, h = zᵀ(AᵀA + λ)⁻¹z, with A = 0 off the `axes`."""

    choice: Array  # (), its pretreatment
    centre: Array  # (p,); z is a pretreated row less its anchor and this, times the `scalings`
    scalings: Array  # (p,)
    axes: Array  # (directions, p), orthonormal
    whitening: Array  # (directions, directions)
    lam: Array  # ()
    held_out: Array  # as in a `ColumnLeverage`
    fitted: Array

    def of(self, xp: Any, rows: Array) -> Array:
        """(m,), for one calibration."""
        z = (rows - self.centre[None]) * self.scalings[None]
        scores = z @ self.axes.T
        along, off = scores @ self.whitening, z - scores @ self.axes
        return xp.sum(xp.square(along), axis=1) + xp.sum(xp.square(off), axis=1) / self.lam


Leverage = ColumnLeverage | RidgeLeverage
