"""Median/MAD standardisation. The design does not depend on y, so a `vmap` over y shares it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxmm._core import scales
from jaxmm._core.arrays import (
    ByColumn,
    ByRow,
    Coefs,
    ColumnMask,
    Flag,
    RowMask,
    Scalar,
    counted,
    divide,
    dot,
    epsilon,
    indicator,
    saturate,
    total,
)
from jaxmm._core.batching import in_turn_on_cpu
from jaxmm._core.penalties import Geometry, design_geometry
from jaxmm._core.rows import leaders_by_value, leading
from jaxmm._core.scales import NORMAL_QUARTILE, count, count_each, low_median, median
from jaxmm._engine.basis import Basis, factorize
from jaxmm._engine.columns import column_spreads, has_spikes, is_rounding_error, spread
from jaxmm._engine.constants import READING, SHARED
from jaxmm._engine.folds import Copies, find_copies
from jaxmm._engine.problem import Problem
from jaxmm._records.request import Arguments, Controls, Settings

# A standardised y this large is an outlier to any fit, and can still be squared.
_FAR = 1e15


def relative_weights(
    given: ByRow | None, rows: RowMask, dtype: jnp.dtype
) -> tuple[ByRow | None, Scalar]:
    """The weights over their mean, so that the search sees as many rows as there are."""
    if given is None:
        return None, jnp.ones((), dtype)
    largest = jnp.max(jnp.where(rows, lax.stop_gradient(given), jnp.finfo(given.dtype).tiny))
    mean = largest * scales.mean(lax.stop_gradient(given) / largest, rows)[0]
    mean = jnp.where(mean > 0, mean, 1)
    return jnp.where(rows, given, mean) / mean, mean


def relative_noise(
    given: ByRow | None, rows: RowMask, counts: ByRow | None, dtype: jnp.dtype
) -> tuple[ByRow | None, Scalar]:
    if given is None:
        return None, jnp.ones((), dtype)
    typical = low_median(lax.stop_gradient(given), counted(rows, counts))[0]
    typical = jnp.where(typical > 0, typical, 1)
    return jnp.where(rows, given, typical) / typical, typical


class Units(NamedTuple):
    """The map between the user's units and the standardised problem. It has no derivative."""

    x_centres: ByColumn
    x_scales: ByColumn
    y_centre: Scalar
    y_scale: Scalar
    intercept_column: Scalar
    weight: Scalar  # the mean of the user's
    noise: Scalar  # the median of the user's

    @property
    def of_scale(self) -> Scalar:
        """The user's residual scale, over the problem's."""
        return self.y_scale / self.noise

    def to_user(
        self, coefs: Float[Array, "*batch k"]
    ) -> tuple[Float[Array, "*batch"], Float[Array, "*batch p"]]:
        """The prediction at `x_centres`, and the slopes."""
        level = self.y_centre + self.y_scale * self.intercept_column * coefs[..., 0]
        per_unit = jnp.broadcast_to(self.y_scale / self.x_scales, coefs[..., 1:].shape)
        return level, jnp.where(coefs[..., 1:] == 0, 0, coefs[..., 1:] * per_unit)

    def from_user(self, intercept: Scalar, slopes: ByColumn) -> Coefs:
        level = intercept + dot(slopes, self.x_centres) - self.y_centre
        first = level / self.y_scale / jnp.maximum(self.intercept_column, 1)
        return jnp.append(first, slopes * self.x_scales / self.y_scale)


class Standardized(NamedTuple):
    problem: Problem
    basis: Basis
    units: Units
    column_scales: ByColumn  # what the penalty divides each column by; differentiable
    live: ColumnMask  # the columns of the design that are not all 0
    sentinels: RowMask  # the rows that hold one
    swamped: Flag  # half the rows do
    tied: Flag  # more than half of y is one value
    spiked: Flag  # many rows hold a bad cell
    geometry: Geometry
    copies: Copies
    rounding: ByColumn  # the largest deviation that was taken for rounding error


def standardize(arguments: Arguments, settings: Settings) -> Standardized:
    """Centre and scale X and y robustly, set the sentinels aside, and factorise the design."""
    rows, intercept = arguments.mask, float(settings.fit_intercept)
    dtype = arguments.y.values.dtype
    counts, mean_weight = relative_weights(arguments.sample_weight, rows, dtype)
    noise, typical_noise = relative_noise(arguments.noise, rows, counts, dtype)
    X = jnp.where(rows[:, None] & jnp.isfinite(arguments.X.values), arguments.X.values, 0)
    medians = median(X, counted(rows, counts)[:, None], axis=0)[0]
    deviations = jnp.abs(saturate(X - medians[None]))
    rounded = is_rounding_error(deviations, arguments.X.origin[0] + medians, rows)
    rounding = jnp.max(jnp.where(rounded, lax.stop_gradient(deviations), 0), axis=0)
    X, deviations = jnp.where(rounded, medians[None], X), jnp.where(rounded, 0, deviations)
    columns = column_spreads(deviations, rows, counts, arguments.controls.sentinel_cutoff)
    spreads = columns.spreads
    if not settings.fit_intercept:  # a constant column is then a predictor like any other
        spreads = jnp.where(spreads > 0, spreads, jnp.abs(medians))
    # A long intercept column is all but unpenalised in the starts, and unhindered in ADMM.
    long = 3 * jnp.sqrt(jnp.maximum(count(spreads > 0)[0], 1).astype(X.dtype)) * intercept
    spreads = jnp.where(spreads > 0, spreads, 1)

    y = jnp.where(rows, arguments.y.values, 0)
    y_median = median(lax.stop_gradient(y), counted(rows, counts))[0]
    y_centre = y_median * intercept
    y_scale, tied = spread(jnp.abs(saturate(lax.stop_gradient(y) - y_centre)), rows, counts)
    y_scale = jnp.where(y_scale > 0, y_scale, 1)
    column_scales = spreads if settings.standardize else jnp.ones_like(spreads)
    x_scales = spreads * columns.peakedness
    geometry = design_geometry(arguments.column_groups, settings.positive, x_scales)
    if geometry.groups is not None:
        # A group is shrunk in closed form only if all its columns are stretched alike.
        stretch = jnp.log(jnp.append(jnp.ones_like(y_scale), x_scales / column_scales))
        x_scales = column_scales * jnp.exp(geometry.mean(stretch)[1:])
    units = Units(
        medians * intercept, x_scales, y_centre, y_scale, long, mean_weight, typical_noise
    )
    units = lax.stop_gradient(units)

    # A sentinel's row becomes an outlier in y alone, just as if it had moved infinitely far.
    ordinary = rows & ~columns.sentinel_rows
    slopes = (X - units.x_centres[None]) / units.x_scales[None]
    design = jnp.column_stack([jnp.broadcast_to(long, y.shape), slopes])
    design = jnp.where(ordinary[:, None], design, 0)
    response = (y - y_centre) / units.y_scale
    cells = jnp.where(ordinary[:, None], (X - medians[None]) / units.x_scales[None], 0)
    alike = leaders_by_value(lax.stop_gradient(y), rows)
    copies = find_copies(*lax.stop_gradient((cells, (y - y_median) / y_scale)), alike, ordinary)
    voters = copies.voters | columns.sentinel_rows | (rows & arguments.controls.most_rows)
    copies = copies._replace(voters=voters)
    if noise is not None:
        design, response = design / noise[:, None], response / noise
    response = jnp.where(ordinary, jnp.clip(response, -_FAR, _FAR), _FAR * indicator(rows, y))
    floor = epsilon(X) ** (2 / 3) + epsilon(X) * jnp.abs(units.y_centre) / units.y_scale
    # Weights that average under 1 are shares, not numbers of observations.
    multiplicity = jnp.maximum(units.weight, 1)
    rare_rows = ordinary & columns.rare_rows
    masks = rows, leading(alike, rows), ordinary & (response != 0)
    n, n_values, n_nonzero = (x[0] for x in count_each(*masks))
    coarse = n_values <= jnp.minimum(READING.most_levels, n // READING.rows_per_level)
    idle = n_nonzero == 0
    # Not from `n`, which varies with y under `vmap`: a batch of responses shares what uses this.
    n_rows = jnp.sum(indicator(rows, y))
    problem = Problem(
        design, response, rows, n_rows, rare_rows, floor, idle, coarse, counts, multiplicity, noise
    )
    swamped = problem.is_half(columns.sentinel_rows)
    basis = in_turn_on_cpu(factorize)(*lax.stop_gradient((design, counts)))
    live = jnp.any(design != 0, axis=0)
    spiked = has_spikes(
        lax.stop_gradient((X - medians[None]) / spreads[None]), rows, columns.regular
    )
    problem = problem.idle_if(swamped)
    return Standardized(
        problem,
        basis,
        units,
        column_scales,
        live,
        columns.sentinel_rows,
        swamped,
        tied,
        spiked,
        geometry,
        copies,
        rounding,
    )


def widened(data: Standardized, start: Coefs, controls: Controls) -> Standardized:
    """`data` with the standard deviation as the scale of a column where that is clearly larger.

    Noise pulls on a column in proportion to its standard deviation. If that is far above the MAD,
    as in skewed intensities or counts with many zeros, a penalty in MADs hardly holds it back. But
    bad rows inflate a standard deviation too, so it is taken over the rows that the `start` keeps.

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
