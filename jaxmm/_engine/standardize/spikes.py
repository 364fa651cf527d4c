"""Whether many rows hold a bad cell, which a fit can answer only by dropping rows or columns."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool

from jaxmm._core.arrays import indicator, totals
from jaxmm._core.shapes import Cells, Flag, RowMask
from jaxmm._engine.standardize.constants import READING


def has_spikes(cells: Cells, rows: RowMask, regular: Bool[Array, "p"]) -> Flag:
    """`cells` are standardised. Only the `regular` columns count: a dummy is no spike."""
    inner, outer = READING.spike_band
    z = jnp.where(rows[:, None] & regular[None], jnp.clip(cells, -1e6, 1e6), 0)
    # A cell that its neighbours follow is part of a band, or of a row that is unusual throughout.
    padded = jnp.pad(z, ((0, 0), (1, 1)))
    size = jnp.minimum(
        jnp.abs(z), jnp.minimum(jnp.abs(z - padded[:, 2:]), jnp.abs(z - padded[:, :-2]))
    )
    far, near = indicator(size > outer, z), indicator((size > inner) & (size <= outer), z)
    in_row, near, width = (x[:, 0] for x in totals(far, near, indicator(regular[None], z)))
    isolated = 4 * in_row <= jnp.maximum(width, 4)
    n, n_hit, n_far, n_near = totals(
        indicator(rows, z), *(jnp.where(isolated, x, 0) for x in (jnp.sign(in_row), in_row, near))
    )
    # Far cells in just a few columns are leverage points, which the fit is made for.
    n_columns = jnp.sum(jnp.max(jnp.where(isolated[:, None], far, 0), axis=0))
    scattered = 2 * n_columns >= jnp.maximum(
        jnp.minimum(n_hit, width[0]), 2 * READING.fewest_spiked
    )
    many = n_hit >= jnp.maximum(READING.fewest_spiked, READING.least_spiked_share * n)
    return (many & scattered & (n_far > 2 * n_near))[0]
