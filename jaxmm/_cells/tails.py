"""Long tails, whose far cells are valid although they lie many deviations out."""

import jax.numpy as jnp
from jax import Array, lax

from jaxmm._core import scales
from jaxmm._core.arrays import divide
from jaxmm._core.quantiles import count, reaching

_TAIL = 0.1587  # the share of a normal z beyond 1
_ERROR, _SURE = 2.0, 2.5  # the standard error of g, times √n, and how many are more than chance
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

    def quantiles(x: Array) -> Array:
        shares = jnp.array([_TAIL, 0.5, 1 - _TAIL], n.dtype)
        return lax.map(lambda share: reaching(x, known, share * n, 0)[0], shares)

    (low, middle, high), own = lax.map(quantiles, jnp.stack([deviations, cells]))
    usable = enough & (own[0] < own[1]) & (own[1] < own[2]) & (low < middle) & (middle < high)
    g = jnp.log(jnp.where(usable, divide(high - middle, middle - low), 1))
    error = _ERROR / jnp.sqrt(jnp.maximum(n[0], 1))
    # A column whose own g may be chance gets what all columns show together.
    columns = jnp.maximum(count(usable), 1).astype(g.dtype)
    shared = jnp.abs(scales.mean(g, usable)) - error / jnp.sqrt(columns)
    g = jnp.maximum(jnp.where(jnp.abs(g) > _SURE * error, jnp.abs(g), 0), shared)
    is_bounded = enough & (spreads > _UNPREDICTABLE) & _ends_abruptly(cells, known, own)
    reach = _FAR * jnp.clip(jnp.where(is_bounded, jnp.maximum(g, 1), g), 1e-3, _MOST_SKEW)

    bands = (sizes > _NEAR) & (sizes <= _FAR), sizes > _FAR, known
    near, far, whole = (jnp.sum(x).astype(g.dtype) for x in bands)
    heavy = jnp.where(near > far, divide(near - jnp.sqrt(near), _USUAL_NEAR * whole), 1)
    return jnp.maximum((jnp.exp(reach) - 1) / reach, jnp.maximum(heavy, 1))


def _ends_abruptly(cells: Array, known: Array, quantiles: Array) -> Array:
    """Whether one whole side is shorter than the bulk of the other, as with amounts near 0.

    Few rows show that more surely than they show g. A dummy has no tail, and so does not count.
    """
    low, middle, high = quantiles

    def on_side(cells: Array, middle: Array, high: Array) -> Array:
        least = jnp.min(cells, axis=0, where=known, initial=jnp.inf)
        is_level = count(known & (cells == high[None]), 0)[0] > 2
        return (middle - least < high - middle) & ~is_level

    return on_side(cells, middle, high) | on_side(-cells, -middle, -low)
