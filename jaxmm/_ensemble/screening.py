"""The pretreated spectra, and the scans that no member should see."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxmm._core import spectra
from jaxmm._core.arrays import divide, epsilon
from jaxmm._core.quantiles import low_median
from jaxmm._core.shapes import Cells, RowMask, Scalar
from jaxmm._engine.standardize.constants import READING
from jaxmm._ensemble.constants import STACKING
from jaxmm._records.centred import Centred
from jaxmm._records.pretreatment import Pretreatment
from jaxmm._records.request import Arguments

_FEWEST_CHANNELS = 8  # with fewer, a table's row may be flat or smooth by chance


def pretreat(pretreatment: Pretreatment, X: Centred) -> Centred:
    if pretreatment == Pretreatment():
        return X
    shapes, level = _without_level(X)
    keeps_level = not (pretreatment.snv or pretreatment.derivative)
    origin = jnp.zeros_like(X.origin).at[0].set(level if keeps_level else 0)
    return Centred(pretreatment.apply(shapes), origin)


def screen(arguments: Arguments) -> tuple[RowMask, Scalar]:
    """The rows that are neither dead nor absurd, and the least spread of a live scan.

    A row with a NaN passes, so that it is reported as a fault.
    """
    X, rows = arguments.X, arguments.mask
    sizes = jnp.max(jnp.abs(X.values), axis=1)
    # Nearer cells may be peaks, which the MM-Lasso tells from sentinels.
    cutoff = READING.absurd * arguments.controls.sentinel_cutoff
    limit = cutoff * low_median(sizes, rows & (sizes > 0))
    rows &= ~((sizes > limit) & jnp.isfinite(sizes))
    if X.values.shape[1] < _FEWEST_CHANNELS:
        return rows, jnp.zeros((), sizes.dtype)
    shapes, spreads = spectra.deviations(jnp, _without_level(X)[0])
    # Sizes and not squares, so that a noisy stretch does not hide the smooth rest.
    roughness = divide(*(jnp.mean(jnp.abs(x), axis=1) for x in (jnp.diff(shapes, axis=1), shapes)))
    spreads = spreads[:, 0]
    is_smooth = low_median(roughness, rows & (spreads > 0)) < STACKING.smooth
    least = jnp.where(is_smooth, STACKING.flat * low_median(spreads, rows), 0)[0]
    return rows & ~(spreads < least), least


def _without_level(X: Centred) -> tuple[Cells, Float[Array, ""]]:
    """X less one number, so that a large offset costs the shapes no digits."""
    level = X.origin[0, 0]
    centre = ((X.origin[0] - level) + X.origin[1])[None]
    shapes = X.values + centre
    # A flat scan comes back from the centring as rounding error, which SNV would blow up.
    rounding = 4 * epsilon(shapes) * jnp.max(jnp.abs(X.values) + jnp.abs(centre), axis=1)
    is_flat = jnp.max(jnp.abs(shapes - shapes[:, :1]), axis=1) < rounding
    return jnp.where(is_flat[:, None], shapes[:, :1], shapes), level
