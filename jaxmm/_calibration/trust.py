"""Which rows to trust, judged by their held-out errors."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxmm._calibration.constants import STACKING
from jaxmm._calibration.samples import Samples, Trust
from jaxmm._core import rho, scales
from jaxmm._core.arrays import ByRow, RowMask, divide, total
from jaxmm._core.quantiles import count, kth_smallest, low_median
from jaxmm._records.request import Controls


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
    """The top of a dilution series lies far out too, but its y and its prediction say why."""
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
