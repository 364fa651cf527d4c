"""Valid rows that a robust fit has given up, and that could not return one at a time."""

import jax.numpy as jnp
from jax import Array, lax

from jaxmm._core import scales
from jaxmm._core.arrays import either
from jaxmm._core.quantiles import count, low_median
from jaxmm._core.shapes import ByRow, RowMask
from jaxmm._engine.report.domain import measure_domain
from jaxmm._ensemble import dense
from jaxmm._ensemble.constants import STACKING
from jaxmm._ensemble.members import Samples, Trust
from jaxmm._ensemble.trust import bounding, few_reach
from jaxmm._records.domain import distances
from jaxmm._records.request import Controls


def readmit(trust: Trust, errors: ByRow, samples: Samples, controls: Controls) -> Trust:
    """Take back the rejected rows that a fit to all rows predicts far better, out of fold.

    A wrong reference value is predicted only by chance, so this must hold for half of them.
    """
    rejected = samples.usable & (trust.weights < 0.5)
    needed = jnp.maximum((count(rejected) + 1) // 2, STACKING.few_rows)
    inclusive = lax.cond(
        jnp.all(count(rejected) >= needed),
        lambda: _inclusive_errors(samples, controls),
        lambda: errors,
    )
    predicted = rejected & (jnp.abs(inclusive) < STACKING.readmission * jnp.abs(errors))
    trusted = Trust(jnp.ones_like(errors), samples.counts)
    returning = (predicted & (count(predicted) >= needed)) | _on_trial(rejected, samples)
    return either(returning, trusted, trust)


def _on_trial(rejected: RowMask, samples: Samples) -> RowMask:
    """A few unusual spectra, which may predict each other. Left out, they could never show it."""
    domain = measure_domain(samples.first, samples.usable, samples.centres[0])
    both = jnp.stack(distances(jnp, domain, samples.first.problem.design[:, 1:]))
    usual = low_median(both, samples.usable[None])
    unusual = samples.usable & jnp.any(both > STACKING.unusual * usual, axis=0)
    accused = unusual & rejected
    return accused & (count(unusual) > 1) & (count(accused) < STACKING.few_rows)


def _inclusive_errors(samples: Samples, controls: Controls) -> ByRow:
    """Those of a ridge in which a row that misses counts less, but is never rejected."""
    floor = samples.first.problem.floor

    def refit(_: Array, state: tuple[ByRow, Array]) -> tuple[ByRow, Array]:
        errors = dense.best_plain_errors(samples, samples.counts * bounding(*state))
        scale = scales.m_scale(errors, samples.counts, *controls.m_scale)
        return errors, STACKING.trusted * scale + floor

    start = samples.y, few_reach(jnp.abs(samples.y), samples) + floor
    return lax.fori_loop(0, STACKING.inclusive_fits, refit, start)[0]
