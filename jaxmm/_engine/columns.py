"""What each column is like: its spread, its far cells, and whether it is only rounding error."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool

from jaxmm._core.arrays import (
    ByColumn,
    ByRow,
    Cells,
    Flag,
    RowMask,
    Scalar,
    counted,
    divide,
    epsilon,
    indicator,
    totals,
)
from jaxmm._core.scales import NORMAL_QUARTILE, count_each, median
from jaxmm._engine.constants import READING

# Data may have been float32 before it came here, whatever it is now.
_ROUNDING = 8 * float(np.finfo(np.float32).eps)


class Columns(NamedTuple):
    spreads: ByColumn  # differentiable
    peakedness: ByColumn  # 1, or with peaks the root mean square over the spread
    rare_rows: RowMask  # where a column has a peak, or leaves a value that most rows share
    regular: Bool[Array, "p"]  # the columns with no such row
    sentinel_rows: RowMask


def spread(deviations: ByRow, rows: RowMask, counts: ByRow | None) -> tuple[Scalar, Flag]:
    """The scale of one column, and whether more than half of it is tied."""
    _, scale, tied = _measure(deviations[:, None], rows, counts, jnp.zeros_like(rows))
    return scale[0, 0], tied[0, 0]


def column_spreads(
    deviations: Cells, rows: RowMask, counts: ByRow | None, cutoff: Scalar
) -> Columns:
    def refine(_: Array, last: Columns) -> Columns:
        typical, spreads, tied = _measure(deviations, rows, counts, last.sentinel_rows)
        sizes = lax.stop_gradient(divide(deviations, typical)) * NORMAL_QUARTILE
        sizes = jnp.where(rows[:, None], sizes, 0)
        peaks, peakedness = _peaks(sizes, rows, jnp.minimum(READING.absurd * cutoff, 1e12))
        farthest = jnp.max(jnp.where(peaks, 0, sizes), axis=1)
        # If that many rows are far out, the columns are heavy-tailed, and only overflow matters.
        n_far, n = totals(
            *(indicator(counted(x, counts), sizes) for x in (farthest > cutoff, rows))
        )
        heavy_tailed = 3 * n_far > n
        far = farthest > jnp.where(heavy_tailed, READING.absurd * cutoff, cutoff)
        rare_rows = jnp.any(peaks | (tied & (sizes > 0)), axis=1)
        regular = ~tied[0] & (peakedness == 1)
        return Columns(spreads[0], peakedness, rare_rows, regular, last.sentinel_rows | far)

    # Sentinels can be most of what deviates in a tied column, so a second round leaves them out.
    ones, nobody = jnp.ones_like(deviations[0]), jnp.zeros_like(rows)
    return lax.fori_loop(0, 2, refine, Columns(ones, ones, nobody, ones > 0, nobody))


def _measure(
    deviations: Cells, rows: RowMask, counts: ByRow | None, suspect: RowMask
) -> tuple[Array, Array, Array]:
    """Each column's typical deviation, its scale, and whether more than half of it is tied.

    The scale is the normalised MAD. Where that is 0 it is a robust mean absolute deviation: the
    share of rows that deviate, times the median of their deviations.
    """
    everyone, nobody = counted(rows, counts)[:, None], jnp.zeros((), counted(rows, counts).dtype)
    deviating = jnp.where(deviations > 0, everyone, nobody)
    trusted = jnp.where(suspect[:, None], nobody, deviating)
    n, n_deviating, n_trusted = totals(
        *(indicator(x, deviations) for x in (everyone, deviating, trusted)), axis=0
    )
    tied = 2 * n_deviating < jnp.maximum(n, 1) * (1 - 4 * epsilon(n))
    typical = median(deviations, jnp.where(tied, trusted, everyone), axis=0)
    factor = n_trusted / jnp.maximum(n, 1) * math.sqrt(math.pi / 2)
    return typical, typical * jnp.where(tied, factor, 1 / NORMAL_QUARTILE), tied


def _peaks(sizes: Cells, rows: RowMask, highest: Scalar) -> tuple[Bool[Array, "n p"], ByColumn]:
    """The cells that are peaks, and each column's peakedness."""
    high = sizes > READING.lowest_peak
    # A row that is far out in most columns is in the wrong unit, and holds no peak.
    n_high, n_deviating = totals(indicator(high, sizes), indicator(sizes > 0, sizes))
    heights = jnp.where(high & (sizes < highest) & (2 * n_high <= n_deviating + 1), sizes, 0)
    n, size, first, second = totals(
        indicator(rows[:, None], sizes), indicator(heights > 0, sizes), heights, heights**2, axis=0
    )
    recurring = size >= jnp.maximum(READING.fewest_peaks, READING.least_peak_share * n)
    peaked = recurring & (size * second > (1 + READING.least_variation**2) * first**2)
    return peaked & (heights > 0), jnp.where(peaked, jnp.sqrt(1 + divide(second, n)), 1)[0]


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
    n_pinned, n = count_each(coarse & (deviations <= limit / 4), rows[:, None], axis=0)
    pinned = 2 * n_pinned >= n
    return pinned & coarse & (deviations <= limit)


def has_spikes(cells: Cells, rows: RowMask, regular: Bool[Array, "p"]) -> Flag:
    """Whether many rows hold a lone bad cell, which a fit can avoid only by dropping rows.

    `cells` are standardised. Only the `regular` columns count: a dummy is no spike.
    """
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
