"""Columns that are constant but for rounding error, which standardising would blow up."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool

from jaxmm._core.quantiles import counts
from jaxmm._core.shapes import ByColumn, Cells, RowMask
from jaxmm._engine.standardize.constants import READING

# Data may have been float32 before it came here, whatever it is now.
_ROUNDING = 8 * float(np.finfo(np.float32).eps)


def is_rounding_error(deviations: Cells, levels: ByColumn, rows: RowMask) -> Bool[Array, "n p"]:
    """The cells that only rounding sets apart from their column's median, in `levels`.

    A column in a tiny unit has tiny deviations too. But what is left when two numbers cancel has
    only a few significant bits. A baseline correction leaves zeros that carry the error of the
    other columns, so the largest level says what is tiny.
    """
    deviations, levels = lax.stop_gradient((deviations, levels))
    limit = jnp.minimum(_ROUNDING * jnp.max(jnp.abs(levels)), READING.largest_rounding)
    unsigned = jnp.dtype(f"uint{8 * deviations.dtype.itemsize}")
    last_bits = unsigned.type(
        (1 << (jnp.finfo(deviations.dtype).nmant + 1 - READING.rounding_bits)) - 1
    )
    coarse = rows[:, None] & (lax.bitcast_convert_type(deviations, unsigned) & last_bits == 0)
    # A column that merely has few digits spreads farther than this.
    n_pinned, n = counts(coarse & (deviations <= limit / 4), rows[:, None], axis=0)
    pinned = 2 * n_pinned >= n
    return pinned & coarse & (deviations <= limit)
