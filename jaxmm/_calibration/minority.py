"""Rows that are judged as a group: a valid minority, and a pile at a limit of detection."""

import jax.numpy as jnp
from jax import Array, lax

from jaxmm._calibration.constants import STACKING
from jaxmm._calibration.members.ridge import best_plain_errors
from jaxmm._calibration.samples import Pile, Samples, Trust
from jaxmm._calibration.trust import bounding, few_reach
from jaxmm._core import scales
from jaxmm._core.arrays import ByRow, Flag, RowMask, either, pick
from jaxmm._core.quantiles import count, low_median
from jaxmm._core.rows import group_sizes, leaders_by_value
from jaxmm._engine.uncertainty import measure_domain
from jaxmm._records.request import Controls
from jaxmm._results.domain import distances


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
        errors = best_plain_errors(samples, samples.counts * bounding(*state))
        scale = scales.m_scale(errors, samples.counts, *controls.m_scale)
        return errors, STACKING.trusted * scale + floor

    start = samples.y, few_reach(jnp.abs(samples.y), samples) + floor
    return lax.fori_loop(0, STACKING.inclusive_fits, refit, start)[0]


def no_pile(y: ByRow) -> Pile:
    unbounded = jnp.array([-jnp.inf, jnp.inf], y.dtype)
    return Pile(jnp.zeros(y.shape, bool), unbounded, unbounded)


def find_pile(samples: Samples, trust: Trust, recorded: ByRow) -> tuple[Flag, Pile, ByRow]:
    """Whether there is one, the pile, and the held-out errors of a ridge that is fitted without it.

    The commonest of the `recorded` values may be a limit if it lies at one end. True zeros lie
    there too, and belong in the fit. So it is one only if the other rows are predicted clearly
    better without its rows, and if those are then predicted to lie beyond all the others.
    """
    y, usable = samples.y, samples.usable
    commonest = jnp.argmax(group_sizes(leaders_by_value(recorded, usable), usable))
    value, rows = pick(recorded, commonest), usable & (recorded == pick(recorded, commonest))
    below, above = (count(usable & x)[0] for x in (recorded < value, recorded > value))
    is_floor = below <= above
    side = jnp.where(is_floor, 1, -jnp.ones_like(value))
    inside = usable & (side * (recorded - value) > 0)
    edge = jnp.min(side * y, where=inside, initial=jnp.inf)
    at_an_end = STACKING.rows_per_pile * jnp.minimum(below, above) <= 2 * count(usable)[0]
    fewest = jnp.maximum(count(usable) // STACKING.rows_per_pile, STACKING.few_rows)
    may_be = (count(rows) >= fewest)[0] & at_an_end & (count(inside)[0] >= 2 * STACKING.few_rows)

    def judge() -> tuple[Flag, ByRow]:
        others = jnp.where(rows, 0, trust.weights * samples.counts)
        both = jnp.stack([others, jnp.where(rows, samples.counts, others)])
        errors = lax.map(lambda counts: best_plain_errors(samples, counts), both)
        without, with_it = scales.mean(jnp.abs(errors), others[None])[:, 0]
        beyond = rows & (side * (y - errors[0]) < edge + STACKING.rejected * without)
        agree = 4 * count(beyond)[0] >= 3 * count(rows)[0]
        return agree & (without < STACKING.unbent * with_it), errors[0]

    is_limit, errors = lax.cond(
        may_be & ~samples.first.problem.coarse, judge, lambda: (jnp.array(False), y)
    )

    def bounded_by(limit: Array) -> Array:
        return jnp.where(jnp.stack([is_floor, ~is_floor]), limit, no_pile(y).readings)

    pile = Pile(rows, bounded_by(value), bounded_by(side * edge))
    return is_limit, either(is_limit, pile, no_pile(y)), errors
