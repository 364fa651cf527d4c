"""Which columns are no good as channels of a spectrum.

They lie in the order of the axis. `centred` is X less its medians, and `typical` is those medians.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Int

from jaxmm._calibration.constants import SCREENING
from jaxmm._core import scales
from jaxmm._core.arrays import ByColumn, Cells, Flag, RowMask, divide, extremes, indicator, pick
from jaxmm._core.quantiles import count, low_median, reaching
from jaxmm._spectra.channels import Role
from jaxmm._spectra.despiking import WINDOW
from jaxmm._spectra.pretreatment import deviations

Columns = Bool[Array, "p"]
Roles = Int[Array, "p"]


def find_roles(
    centred: Cells, typical: ByColumn, rows: RowMask, labelled: Roles, treated: bool
) -> tuple[Roles, Flag]:
    """The roles, and whether the rows are spectra. A table's columns keep their `labelled` roles.

    If the user has asked for the rows not to be `treated` as spectra, that takes more evidence.
    """
    X, spreads = centred + typical[None], sizes(centred, rows)
    jumps = jnp.abs(jnp.diff(X, axis=1))
    filled, dummies = _filled(centred, jumps, rows)
    # One of a dummy's values may lie on the curve, but both cannot.
    steps = jnp.maximum(sizes(jumps, rows), jnp.maximum(dummies[1:], dummies[:-1]))
    apart = (labelled != int(Role.CHANNEL)) | _beyond_a_break(steps)
    filled &= ~(apart & (dummies > 0))
    loud = _loud(X, spreads, rows, ~filled & ~apart)
    roles = labelled
    for role, columns in (
        (Role.NOISE, loud),
        (Role.COVARIATE, apart),
        (Role.COUNTER, apart & _count_samples(centred, rows)),
        (Role.FILL, filled),
    ):
        roles = jnp.where(columns, int(role), roles)

    channels = roles == int(Role.CHANNEL)
    alike = _middle_and_spread(jnp.diff(X, axis=1), rows)[1] < SCREENING.alike * spreads[1:]
    is_spectrum = scales.mean(indicator(alike, X), channels[1:])[0] > SCREENING.alike_share
    if treated:
        is_spectrum |= are_smooth(X, rows, channels)
    is_spectrum &= count(channels)[0] > WINDOW
    return jnp.where(is_spectrum, roles, labelled), is_spectrum


def are_smooth(X: Cells, rows: RowMask, channels: Columns) -> Flag:
    """Whether the typical row's steps are small beside its deviations from its mean."""
    shapes, spreads = deviations(jnp, X, channels)
    # Sizes and not squares, so that a noisy stretch does not hide the smooth rest.
    steps = scales.mean(jnp.abs(jnp.diff(shapes, axis=1)), (channels[1:] & channels[:-1])[None])
    roughness = divide(steps, scales.mean(jnp.abs(shapes), channels[None]))[:, 0]
    return low_median(roughness, rows & (spreads[:, 0] > 0))[0] < SCREENING.smooth


def _filled(centred: Cells, jumps: Array, rows: RowMask) -> tuple[Columns, ByColumn]:
    """Constant columns, and runs in which many rows jump to one extreme value and back.

    It also returns the range of each column that has only two values, and 0 for the others.
    """
    low, high = extremes(centred, centred, rows[:, None], rows[:, None], 0)
    lowest, highest = (rows[:, None] & (centred == x[None]) for x in (low, high))
    tied = jnp.where(count(lowest, 0) >= count(highest, 0), lowest, highest)
    many = count(tied, 0)[0] >= jnp.maximum(count(rows) // SCREENING.rows_per_fill, 3)

    def is_edge(own: Array) -> Array:
        there, elsewhere = (scales.mean(jumps.T, x.T)[:, 0] for x in (own, rows[:, None] & ~own))
        return there > SCREENING.break_factor * elsewhere

    edges = jnp.pad(is_edge(tied[:, 1:]), (1, 0)) | jnp.pad(is_edge(tied[:, :-1]), (0, 1))
    goes_on = jnp.pad(jnp.all(tied[:, 1:] == tied[:, :-1], axis=0), (1, 0))
    first, last = ends_of_runs(~goes_on)
    seen = jnp.pad(jnp.cumsum(edges, dtype=jnp.int32), (1, 0))
    filled = (low == high) | (many & (pick(seen, last + 1) > pick(seen, first)))
    return filled, jnp.where(count(lowest | highest, 0)[0] == count(rows), high - low, 0)


def _beyond_a_break(steps: Array) -> Columns:
    """The few columns at either end that a step parts from the curve, such as a temperature."""
    p, usual = len(steps) + 1, low_median(steps, jnp.ones_like(steps, bool))
    reach = min(SCREENING.most_covariates, p // 4)
    places = np.arange(reach, dtype=np.int32)

    def leading(steps: Array) -> Columns:
        following = jnp.max(steps[places[:, None] + 1 + places[None]], axis=1)
        breaks = steps[:reach] > SCREENING.break_factor * jnp.maximum(following, usual)
        return jnp.arange(p, dtype=jnp.int32) <= jnp.max(jnp.where(breaks, places, -1))

    return leading(steps) | leading(steps[::-1])[::-1]


def _count_samples(centred: Cells, rows: RowMask) -> Columns:
    """Whole numbers that only rise or only fall with the rows, or that are shuffled row numbers."""
    n = count(rows).astype(centred.dtype)
    low, high = extremes(centred, centred, rows[:, None], rows[:, None], 0)
    pairs = (jnp.arange(1, len(rows), dtype=jnp.int32) < count(rows))[:, None]
    steps = jnp.diff(pick(centred, jnp.argsort(~rows, stable=True)), axis=0)
    rises, falls = (count(pairs & x, 0)[0] for x in (steps > 0, steps < 0))
    in_order = (jnp.minimum(rises, falls) == 0) & (rises + falls >= SCREENING.fewest_numbers)
    ranked = jnp.sort(jnp.where(rows[:, None], centred, jnp.inf), axis=0)
    distinct = ~jnp.any(pairs & (ranked[1:] == ranked[:-1]), axis=0)
    dense = (high - low < SCREENING.sparsest_numbers * n) & (n >= SCREENING.fewest_numbers)
    whole = jnp.all(~rows[:, None] | (centred == jnp.round(centred)), axis=0)
    return whole & (in_order | (distinct & dense))


def _loud(X: Cells, spreads: ByColumn, rows: RowMask, among: Columns) -> Columns:
    """Columns whose noise is far above that of the quiet ones, and a large part of their spread."""

    def of_column(bends: Array) -> ByColumn:
        """The least of its three second differences, so that a sound neighbour is not blamed."""
        padded = jnp.pad(bends, 2, constant_values=jnp.inf)
        return jnp.minimum(jnp.minimum(padded[:-2], padded[1:-1]), padded[2:]) / 6**0.5

    usual, noise = (of_column(jnp.abs(x)) for x in _middle_and_spread(jnp.diff(X, 2, axis=1), rows))
    quietest = SCREENING.quiet_share * count(among).astype(noise.dtype)
    quiet = reaching(jnp.max(around(noise, 3), axis=1), among, quietest)
    # A narrow line varies as noise does, but shows in the usual spectrum too.
    bars = SCREENING.loud * quiet, SCREENING.noise_share * spreads, usual
    return noise > functools.reduce(jnp.maximum, bars)


def _middle_and_spread(x: Cells, rows: RowMask) -> tuple[ByColumn, ByColumn]:
    middle = low_median(x, rows[:, None], axis=0)
    return middle[0], sizes(x - middle, rows)


def sizes(x: Cells, rows: RowMask) -> ByColumn:
    return low_median(jnp.abs(x), rows[:, None], axis=0)[0]


def around(x: ByColumn, reach: int) -> Array:
    """(p, 2·reach + 1): each entry amid its neighbours."""
    places = jnp.arange(len(x), dtype=jnp.int32)[:, None]
    places += jnp.arange(-reach, reach + 1, dtype=jnp.int32)[None]
    return pick(x, jnp.clip(places, 0, len(x) - 1))


def ends_of_runs(starts: Columns) -> tuple[Array, Array]:
    """The first and the last place of the run that each place lies in."""
    p = len(starts)
    runs, places = jnp.cumsum(starts, dtype=jnp.int32) - 1, jnp.arange(p, dtype=jnp.int32)
    slots = jnp.where(starts, runs, p + 1)
    firsts = jnp.full(p + 1, p, jnp.int32).at[slots].set(places, mode="drop")
    return pick(firsts, runs), pick(firsts, runs + 1) - 1
