"""How far a prediction may be off, from the errors on held-out rows. `xp` is NumPy or jax.numpy."""

from statistics import NormalDist
from typing import Any

from jax import Array


def margin(xp: Any, errors: Array, weights: Array, level: float, round_up: bool = False) -> Array:
    """(..., 1): the size that a new error stays within, with probability `level`.

    A new row is as likely to take any rank among m others, so the error of rank i stands at the
    level i/(m + 1). Between the ranks the sizes are interpolated, or with `round_up` the next is
    taken, as in conformal prediction. Beyond the last they grow as a normal tail does.
    """
    used = weights > 0
    m = xp.sum(used.astype(errors.dtype), axis=-1, keepdims=True)
    order = xp.argsort(xp.where(used, abs(errors), xp.inf), axis=-1)
    sizes, weights = (
        xp.take_along_axis(xp.where(used, abs(x), 0), order, -1) for x in (errors, weights)
    )
    cumulative = xp.cumsum(weights, axis=-1)
    whole = cumulative[..., -1:]
    levels = cumulative / xp.where(whole > 0, whole, xp.nan) * m / (m + 1)
    below = levels < level
    low, low_level = (
        xp.max(xp.where(below, x, 0), axis=-1, keepdims=True) for x in (sizes, levels)
    )
    above = (weights > 0) & ~below
    high_level = xp.min(xp.where(above, levels, 1), axis=-1, keepdims=True)
    largest = xp.max(sizes, axis=-1, keepdims=True)
    high = xp.min(xp.where(above, sizes, largest), axis=-1, keepdims=True)
    between = low + (high - low) * (level - low_level) / (high_level - low_level)
    between = high if round_up else between
    stretch = NormalDist().inv_cdf((1 + level) / 2) / _normal_size(
        xp, xp.maximum(m, 1) / (xp.maximum(m, 1) + 1)
    )
    beyond = largest * xp.maximum(stretch, 1)
    return xp.where(
        whole > 0, xp.where(xp.any(above, axis=-1, keepdims=True), between, beyond), xp.nan
    )


def _normal_size(xp: Any, level: Array) -> Array:
    """The quantile of |Z|, to within 0.2%, by Winitzki's approximation of the error function."""
    log = xp.log(1 - level**2) / 0.147
    middle = 2 / (xp.pi * 0.147) + 0.147 * log / 2
    return xp.sqrt(2 * (xp.sqrt(middle**2 - log) - middle))
