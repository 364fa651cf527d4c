"""What the penalty divides each column by.

Noise pulls on a column in proportion to its standard deviation. If that is far above the MAD, as in
skewed intensities or counts with many zeros, a penalty in MADs hardly holds the column back. But
bad rows inflate a standard deviation too, so it is taken over the rows that a robust start keeps.
"""

import jax.numpy as jnp
from jax import lax

from jaxmm._core.arrays import divide, dot, indicator, total
from jaxmm._core.quantiles import low_median
from jaxmm._core.scales import NORMAL_QUARTILE
from jaxmm._core.shapes import ByColumn, Coefs, RowMask
from jaxmm._engine.problem.constants import SHARED
from jaxmm._engine.problem.task import Problem
from jaxmm._engine.standardize.constants import READING
from jaxmm._engine.standardize.data import Standardized
from jaxmm._records.request import Controls


def widened(data: Standardized, start: Coefs, controls: Controls) -> Standardized:
    """`data` with the standard deviation as the scale of a column where that is clearly larger.

    A column that moves the `start` by more than its scale is no noise, and keeps its MAD: a bounded
    loss would sooner give up the rows that need it than pay more. A group shares one factor.
    """
    problem, geometry = data.problem, data.geometry
    size = jnp.abs(lax.stop_gradient(problem.residuals(start)))
    scale = low_median(size, problem.counted(problem.rows)) / NORMAL_QUARTILE
    scale = jnp.maximum(scale, problem.floor)
    variances = jnp.pad(
        _variances(problem, problem.rows & (size <= READING.kept_scales * scale)), (1, 0)
    )
    weak = geometry.sum(variances * jnp.square(start)) < jnp.square(scale)

    stretch = jnp.pad(data.units.x_scales / data.column_scales, (1, 0))
    excess = jnp.sqrt(jnp.maximum(geometry.mean(variances * jnp.square(stretch)), 1)) - 1
    chance = SHARED.chance * lax.rsqrt(jnp.maximum(data.copies.n_distinct, 1).astype(excess.dtype))
    excess = jnp.where(
        weak & controls.widen_scales, jnp.clip(READING.ramp * (excess - chance), 0, excess), 0
    )
    return data._replace(column_scales=data.column_scales * (1 + excess[1:]))


def _variances(problem: Problem, kept: RowMask) -> ByColumn:
    """Those of the design's columns. A row counts for less if its other cells are extreme too.

    Such a sample is unusual as a whole, and the bands that show it are those that carry the signal.
    """
    rows = problem.counted(kept)
    shares = indicator(rows, problem.y)
    shares = divide(shares, jnp.sum(shares))
    cells = jnp.where(kept[:, None], problem.with_noise(problem.design[:, 1:].T).T, 0)
    squares = jnp.square(cells - dot(shares, cells)[None])
    z = jnp.minimum(divide(squares, dot(shares, squares)[None]), SHARED.rejection**2)
    lengths = total(z)
    others = divide(lengths - z, low_median(lengths, rows[:, None], axis=0))
    weights = 1 / jnp.maximum(others, 1) ** READING.fading
    return divide(dot(shares, weights * squares), dot(shares, weights))
