"""Responses that are piled up at a limit of detection, and so say only that they lie beyond it."""

import jax.numpy as jnp
from jax import Array, lax

from jaxmm._core import scales
from jaxmm._core.arrays import either, pick
from jaxmm._core.partitions import group_sizes, leaders_by_value
from jaxmm._core.quantiles import count
from jaxmm._core.shapes import ByRow, Flag
from jaxmm._ensemble import dense
from jaxmm._ensemble.constants import STACKING
from jaxmm._ensemble.members import Pile, Samples, Trust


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
        errors = lax.map(lambda counts: dense.best_plain_errors(samples, counts), both)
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
