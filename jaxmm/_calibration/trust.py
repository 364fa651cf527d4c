"""Which rows to trust, judged by their held-out errors: one by one, and as a group."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxmm._calibration.constants import STACKING
from jaxmm._calibration.members.ridge import best_plain_errors
from jaxmm._calibration.samples import Pile, Samples, Trust, no_pile
from jaxmm._core import rho, scales
from jaxmm._core.arrays import ByRow, Flag, RowMask, divide, either, pick, total
from jaxmm._core.rows import group_sizes, leaders_by_value
from jaxmm._core.scales import count, kth_smallest, low_median
from jaxmm._engine.uncertainty import measure_domain
from jaxmm._records.request import Controls
from jaxmm._results.domain import distances


def weigh_rows(errors: ByRow, inflation: ByRow, samples: Samples, controls: Controls) -> Trust:
    """A row is rejected if it misses by far more than its leverage and its y would explain.

    e²/(1 + leverage) is what it costs the other rows to fit this one too. So an unusual sample
    stays in, and teaches the model, unless it contradicts them.
    """
    inflation = relative(inflation, samples)
    expected = expected_errors(errors, inflation, samples, controls)
    excess = jnp.maximum(jnp.abs(errors) / inflation / expected - STACKING.trusted, 0)
    weights = rho.weight(excess, STACKING.rejected - STACKING.trusted)
    weights = jnp.where(samples.counts > 0, weights, 0)
    # But one such sample must not decide which members are best.
    bounded = bounding(errors, STACKING.longest_error * expected)
    votes = jnp.where(is_wild(errors, inflation, samples), 0, weights * bounded)
    return Trust(weights, votes * samples.counts)


def is_wild(errors: ByRow, inflation: ByRow, samples: Samples) -> RowMask:
    """The rows whose leverage is far above the usual, unless their y is as far out.

    That spares the top of a dilution series, whose y and prediction agree on why it is extreme.
    """
    return inflation >= STACKING.wild * remoteness(errors, samples) * _for_few_rows(samples)


def _for_few_rows(samples: Samples) -> Float[Array, "1"]:
    n = count(samples.counts > 0).astype(samples.y.dtype)
    return n / jnp.maximum(n - STACKING.scale_freedom, 1)


def remoteness(errors: ByRow, samples: Samples) -> ByRow:
    """At least 1: how many times farther out than is usual both y and its prediction lie."""
    return jnp.maximum(_reach(errors, samples.y) / STACKING.usual_reach, 1)


def _reach(errors: ByRow, y: ByRow) -> ByRow:
    return jnp.where(y * (y - errors) > 0, jnp.minimum(jnp.abs(y), jnp.abs(y - errors)), 0)


def bounding(errors: ByRow, limit: Array) -> ByRow:
    """The weights under which no squared error exceeds that of `limit`. None of them is 0."""
    return jnp.square(limit / jnp.maximum(jnp.abs(errors), limit))


def few_reach(sizes: ByRow, samples: Samples) -> Float[Array, "1"]:
    """The size that only a few rows reach."""
    rank = jnp.minimum(STACKING.few_rows, count(samples.usable)) - 1
    return -kth_smallest(-sizes, samples.usable, rank)


def relative(inflation: ByRow, samples: Samples) -> ByRow:
    return inflation / jnp.maximum(low_median(inflation, samples.counts), 1)


def expected_errors(errors: ByRow, inflation: ByRow, samples: Samples, controls: Controls) -> ByRow:
    """√(s² + (κ g)²), the size of `errors / inflation` that is usual for each row.

    s is their M-scale. g is the geometric mean of how far y and its prediction lie from the median,
    and 0 if they lie on opposite sides. A valid row at the end of a skewed response has a large g,
    and a wrong reference value has not. κ is 0 unless the errors of the rows that are far out in
    both respects exceed s by more than a standard error.
    """
    y, counts, sizes = samples.y, samples.counts, jnp.abs(errors) / inflation
    scale = scales.m_scale(sizes, counts, *controls.m_scale) * _for_few_rows(samples)
    scale = jnp.maximum(scale, samples.first.problem.floor)
    product, reach = jnp.maximum(y * (y - errors), 0), _reach(errors, y)
    # The farthest few count alike, or one of them could excuse every other row.
    far = few_reach(reach, samples)
    emphasis = counts * jnp.square(jnp.minimum(divide(reach, far), 1))
    chance = divide(jnp.sqrt(total(jnp.square(emphasis))), total(emphasis))
    outer = low_median(sizes, emphasis) / scales.NORMAL_QUARTILE
    excess = jnp.sqrt(jnp.maximum(outer**2 - (scale * (1 + chance)) ** 2, 0))
    growth = STACKING.growth_margin * divide(excess, low_median(reach, emphasis))
    squares = growth**2 * product
    # The noisy rows make the intercept uncertain, and with it the prediction of the quiet ones.
    n = count(counts > 0).astype(y.dtype)
    shared = divide(scales.mean(jnp.square(growth * reach), counts), n)
    return jnp.sqrt(scale**2 + squares + shared)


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
