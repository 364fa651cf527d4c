"""Long tails, whose far cells are valid although they lie many deviations out."""

import jax.numpy as jnp
from jax import Array

from jaxmm._core import scales
from jaxmm._core.arrays import divide, indicator
from jaxmm._core.quantiles import count, median, reaching

_TAIL = 0.1587  # the share of a normal z beyond 1
_ERROR = 2.0  # the standard error of g, times √n
_CHANCE = 0.03  # that some column of normal data is taken for skewed
_ABRUPT = 0.75  # one whole side, over the bulk of the other; 2 or more in normal data
_MOST_SKEW = 1.5
_FEWEST_ROWS = 10
_UNPREDICTABLE = 0.3  # a spread, over the column's own
_NEAR, _FAR, _USUAL_NEAR = 3.0, 5.0, 0.003  # in deviations, and the share of normal cells between


def allowance(cells: Array, deviations: Array, sizes: Array, spreads: Array, known: Array) -> Array:
    """(p,): factors on the `spreads` that put five of them as far out as in a normal tail.

    The `deviations` of a skewed column are taken for (exp(gz) − 1)/g of a normal z, with Tukey's g
    from their quantiles. Symmetric long tails show in many `sizes` of three to five, where spikes
    leave few.
    """
    n = count(known, 0).astype(cells.dtype)
    enough = n[0] >= _FEWEST_ROWS

    def quantiles(x: Array) -> tuple[Array, ...]:
        low, high = (side * reaching(side * x, known, _TAIL * n, 0)[0] for side in (1, -1))
        return low, median(x, known, 0)[0], high

    (low, middle, high), own = quantiles(deviations), quantiles(cells)
    usable = enough & (own[0] < own[1]) & (own[1] < own[2]) & (low < middle) & (middle < high)
    g = jnp.log(jnp.where(usable, divide(high - middle, middle - low), 1))
    error = _ERROR / jnp.sqrt(jnp.maximum(n[0], 1))
    # A column whose own g may be chance gets what all columns show together.
    columns = jnp.maximum(count(usable), 1).astype(g.dtype)
    shared = jnp.abs(scales.mean(g, usable)) - error / jnp.sqrt(columns)
    is_own = jnp.abs(g) > error * jnp.sqrt(2 * jnp.log(columns / _CHANCE))
    g = jnp.maximum(jnp.where(is_own, jnp.abs(g), 0), shared)
    ratios, free = _short_over_long(cells, known, own), enough & (spreads > _UNPREDICTABLE)
    is_bounded = free & (ratios < _ABRUPT + scales.mean(indicator(ratios < 1, g), free) / 2)
    reach = _FAR * jnp.clip(jnp.where(is_bounded, jnp.maximum(g, 1), g), 1e-3, _MOST_SKEW)

    bands = (sizes > _NEAR) & (sizes <= _FAR), sizes > _FAR, known
    near, far, whole = (jnp.sum(x).astype(g.dtype) for x in bands)
    heavy = jnp.where(near > far, divide(near - jnp.sqrt(near), _USUAL_NEAR * whole), 1)
    return jnp.maximum((jnp.exp(reach) - 1) / reach, jnp.maximum(heavy, 1))


def _short_over_long(cells: Array, known: Array, quantiles: tuple[Array, ...]) -> Array:
    """The whole of one side over the bulk of the other, which is small for amounts near 0.

    Few rows show that more surely than they show g. A dummy has no tail, and gets infinity.
    """
    low, middle, high = quantiles

    def on_side(cells: Array, middle: Array, high: Array) -> Array:
        least = jnp.min(cells, axis=0, where=known, initial=jnp.inf)
        is_level = (count(known & (cells == high[None]), 0)[0] > 2) | ~(high > middle)
        return jnp.where(is_level, jnp.inf, divide(middle - least, high - middle))

    return jnp.minimum(on_side(cells, middle, high), on_side(-cells, -middle, -low))
