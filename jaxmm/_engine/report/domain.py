"""Where the good training rows lie, for `Fit.outside`."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxmm._core.arrays import divide, epsilon, extremes, indicator, total
from jaxmm._core.shapes import ByColumn, Cells, RowMask
from jaxmm._engine.report.constants import REPORTING
from jaxmm._engine.standardize.data import Standardized
from jaxmm._records.domain import N_AXES, Domain, distances

_LEAST_EIGENVALUE = 1e-6  # over the largest; an axis below it is set by rounding error
_LEAST_DISTANCE = 1e-3  # from the axes, over the scores on the first


def measure_domain(data: Standardized, good: RowMask, anchor: Float[Array, "3 p"]) -> Domain:
    problem, basis, units = lax.stop_gradient((data.problem, data.basis, data.units))
    cells = problem.with_noise(problem.design[:, 1:].T).T
    low, high = (x * units.x_scales for x in _ranges(cells, good))
    value = jnp.abs(lax.stop_gradient(anchor).sum(axis=0) + low)
    rounding = jnp.where(high > low, 0, jnp.maximum(4 * epsilon(low) * value, data.rounding))
    low, high = low - rounding, high + rounding

    # The leading directions of the design, which the solvers have found already. They and the
    # distances depend on X alone, so a batch of responses shares them.
    missing = max(N_AXES - len(basis.spectrum), 0)
    spectrum = jnp.pad(basis.spectrum, (missing, 0))[-N_AXES:]
    right = jnp.pad(basis.right, ((missing, 0), (0, 0)))[-N_AXES:]
    place = jnp.arange(N_AXES, 0, -1, dtype=spectrum.dtype)
    used = (spectrum > _LEAST_EIGENVALUE * spectrum[-1]) & (
        REPORTING.rows_per_axis * place <= problem.n_rows
    )
    gains = jnp.where(used, lax.rsqrt(spectrum), 0)
    axes = right * gains[:, None]
    axes = jnp.where(total(axes**3) < 0, -axes, axes)  # so that rounding cannot flip one
    per_unit = jnp.where(data.live[1:], 1 / units.x_scales, 0)
    offsets = axes[:, 0] * units.intercept_column
    domain = Domain(low, high, per_unit, axes[:, 1:], offsets, gains, gains[:2])

    along, off = distances(jnp, domain, cells)
    # The axes were fitted to these rows, so new rows lie farther from them.
    off *= divide(problem.n_rows, problem.n_rows - jnp.sum(indicator(used, off)))
    off += _LEAST_DISTANCE * jnp.sqrt(divide(spectrum[-1], problem.n_rows))
    farthest = jnp.max(jnp.stack([along, off]), axis=1, where=good[None], initial=0)
    return domain._replace(limits=REPORTING.domain_margin * farthest)


def _ranges(cells: Cells, rows: RowMask) -> tuple[ByColumn, ByColumn]:
    """Each column's least and largest value in `rows`, or 0 if there is none."""
    low, high = extremes(cells, cells, rows[:, None], rows[:, None], axis=0)
    return jnp.where(low <= high, low, 0), jnp.where(low <= high, high, 0)
