"""The first step of a calibration: which columns are channels, and which of their cells are sound.

It looks at X alone, with the columns in the order of the axis. `centred` is X less its medians, and
`typical` is those medians.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxmm._calibration.constants import SCREENING
from jaxmm._cells.gaussian import orthonormalize
from jaxmm._cells.judging import are_features
from jaxmm._core import scales
from jaxmm._core.arrays import (
    ByColumn,
    Cells,
    Flag,
    Integer,
    RowMask,
    divide,
    dot,
    dot_transposed,
    either,
    epsilon,
    extremes,
    indicator,
    pick,
)
from jaxmm._core.scales import count, low_median, reaching
from jaxmm._records.request import Arguments, Centred
from jaxmm._spectra import despiking
from jaxmm._spectra.channels import N_FACTORS, Axis, Channels, Role, only_channels, without_spikes
from jaxmm._spectra.despiking import WINDOW, Despiker
from jaxmm._spectra.pretreatment import deviations

_TURNS, _POWER_STEPS = 3, 3
Columns = Bool[Array, "p"]
Roles = Int[Array, "p"]


class SoundColumns(NamedTuple):
    channels: Channels
    X: Centred  # arranged, and without its spikes
    spikes: Bool[Array, "n p"]


class _State(NamedTuple):
    channels: Channels  # whose `order` counts along the axis
    mended: Cells  # arranged by that, as are the spikes, and less its origin
    spikes: Bool[Array, "n p"]
    roles: Roles  # for the next turn
    turn: Integer
    done: Flag


def screen_columns(arguments: Arguments, axis: Axis | None, pretreats: bool) -> SoundColumns:
    """Find the roles, and then in turn learn what sound spectra are like and mend the others."""
    rows, p = arguments.mask, arguments.X.values.shape[1]
    labelled, axis = axis is not None, axis or Axis(tuple(range(p)), p, ())
    along = jnp.array(axis.order, jnp.int32)
    values, origin = (_take(x, along) if labelled else x for x in arguments.X)
    values = jnp.where(rows[:, None], values, 0)
    medians = low_median(values, rows[:, None], axis=0)
    centred = values - medians
    # The typical spectrum, less one number, so that a large offset costs it no digits.
    level = low_median(origin[:1], jnp.ones((1, p), bool))
    typical = ((origin[:1] - level) + origin[1:] + medians)[0]
    roles = jnp.where(np.arange(p) < axis.n_channels, jnp.int32(Role.CHANNEL), int(Role.COVARIATE))
    idle = Channels.as_given((p,), values.dtype)

    def one_turn(state: _State) -> _State:
        channels = _arranged(idle, state.roles, axis)
        mended = _take(_take(state.mended, jnp.argsort(state.channels.order)), channels.order)
        own, shape = _take(values, channels.order), _take(typical, channels.order)
        # Until the spikes are out they would show in the mean and in the axes, so there is neither.
        # The medians will not do: each comes from another row, which makes them a rough curve.
        middle = _take(medians, channels.order)
        mean, axes = _mean_and_axes(mended - middle, rows, channels)
        middle, axes = either(
            state.turn > 0, (middle + mean[None], axes), (middle - shape[None], 0 * axes)
        )
        limits = _limits(mended - middle, axes, shape, rows, channels)
        despiker = Despiker(axes, jnp.where(is_spectrum, limits, jnp.inf), ceiling)
        centre = jnp.concatenate([_take(origin, channels.order), middle])
        channels = channels._replace(centre=centre, despiker=despiker)
        mended, spikes = without_spikes(jnp, channels, own - middle)
        spikes &= rows[:, None]
        mended = jnp.where(spikes, mended + middle, own)
        found = jnp.sum(indicator(spikes, own), axis=0)
        recurs = are_features(found, found, jnp.sum(indicator(jnp.isfinite(limits[0]), own)))
        # A hot pixel or a narrow line: only y can tell which, by the members' shares.
        roles = jnp.where(recurs & (state.turn == 0), int(Role.NOISE), channels.roles)
        turn, roles = state.turn + 1, _take(roles, jnp.argsort(channels.order))
        done = (turn == _TURNS) | ~is_spectrum | ((turn > 1) & (jnp.sum(found) == 0))
        return _State(channels, mended, spikes, roles, turn, done)

    state = _State(
        idle, values, jnp.zeros(values.shape, bool), roles, jnp.int32(0), jnp.array(False)
    )
    if p <= despiking.WINDOW:
        state = state._replace(channels=_arranged(idle, roles, axis))  # whose order is the same
    else:
        roles, is_spectrum = find_roles(centred, typical, rows, roles, pretreats)
        spreads = deviations(jnp, centred + typical[None], roles == int(Role.CHANNEL))[1]
        ceiling = arguments.controls.sentinel_cutoff * low_median(spreads[:, 0], rows)[0]
        state = lax.while_loop(lambda x: ~x.done, one_turn, state._replace(roles=roles))
    places = state.channels.order
    X = Centred(state.mended, _take(origin, places))
    return SoundColumns(state.channels._replace(order=_take(along, places)), X, state.spikes)


def _take(x: Array, columns: Array) -> Array:
    return jnp.take(x, columns, axis=-1, mode="clip")


def _arranged(channels: Channels, roles: Roles, axis: Axis) -> Channels:
    """A long hole, where columns have been taken out, parts two runs as a gap in the axis does."""
    order = jnp.argsort(roles, stable=True).astype(jnp.int32)
    pieces = jnp.array(np.searchsorted(axis.gaps, range(len(roles)), "right"), jnp.int32)
    parted = (jnp.diff(order) > SCREENING.longest_step) | (jnp.diff(pick(pieces, order)) != 0)
    roles = pick(roles, order)
    starts = jnp.pad(parted, (1, 0), constant_values=True) | (roles != int(Role.CHANNEL))
    first, last = ends_of_runs(starts)
    return channels._replace(order=order, roles=roles, first=first, last=last)


def _mean_and_axes(cells: Cells, rows: RowMask, channels: Channels) -> tuple[ByColumn, Array]:
    """The axes come from subspace iteration. A row that lies far out has little say in either."""
    used = rows[:, None] & (channels.roles == int(Role.CHANNEL))[None] & jnp.isfinite(cells)
    cells = jnp.where(used, cells, 0)
    heights = jnp.max(jnp.abs(cells), axis=1)
    limit = 3 * low_median(heights, rows)
    weights = jnp.where(rows, divide(limit, jnp.maximum(heights, limit)) ** 2, 0)
    mean = dot(divide(weights, jnp.sum(weights)), cells)
    cells = divide(weights[:, None] * (cells - mean[None]), limit[None])
    ranks, places = (jnp.arange(size, dtype=cells.dtype) for size in (N_FACTORS, cells.shape[1]))
    lines = orthonormalize(
        jnp.where(jnp.any(used, axis=0)[None], places[None] ** ranks[:2, None], 0)
    )[0]
    # Without baselines, so that one of any size in a new row leaves its scores as they are.
    cells -= dot(dot_transposed(cells, lines), lines)

    def step(_: Array, axes: Array) -> Array:
        return orthonormalize(dot(orthonormalize(dot_transposed(axes, cells))[0], cells))[0]

    # Waves of unrelated frequencies, which unlike random numbers do not depend on the padding.
    waves = jnp.cos(jnp.sqrt(ranks)[:, None] * places[None])
    most = jnp.minimum(count(rows), count(jnp.any(used, axis=0))) // SCREENING.cells_per_factor
    waves = jnp.where((ranks < most.astype(ranks.dtype))[:, None], waves, 0)
    return mean, lax.fori_loop(0, _POWER_STEPS, step, waves)


def _limits(
    cells: Cells, axes: Array, typical: ByColumn, rows: RowMask, channels: Channels
) -> Float[Array, "2 p"]:
    """Those of a `Despiker`."""
    cells, is_channel = only_channels(jnp, channels, cells), channels.roles == int(Role.CHANNEL)
    # In a quiet column most bends are rounding error, or 0.
    least = 16 * epsilon(cells) * jnp.max(jnp.abs(typical), where=is_channel, initial=0)

    def usual(cells: Cells) -> ByColumn:
        bends = sizes(despiking.bends(jnp, cells, channels.first, channels.last), rows)
        bends = jnp.max(around(jnp.where(is_channel, jnp.maximum(bends, least), 0), 1), axis=1)
        return jnp.maximum(bends, SCREENING.least_bend * low_median(bends, is_channel))

    both = lax.map(usual, jnp.stack([cells, cells - dot(dot_transposed(cells, axes), axes)]))
    background = jnp.sort(around(both[0], despiking.WINDOW), axis=1)[:, despiking.WINDOW]
    is_line = (both[0] > SCREENING.line * background)[None]
    both = jnp.where(is_line, SCREENING.line_allowance * both[:1], both)
    is_long = channels.last - channels.first + 1 >= despiking.WINDOW
    return jnp.where(is_long[None] & (both > 0), despiking.CUTOFF * both, jnp.inf)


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
