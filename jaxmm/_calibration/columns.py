"""The first step of a calibration: which columns are channels, and which of their cells are sound.

It looks at X alone, with the columns in the order of the axis.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxmm._calibration.constants import SCREENING
from jaxmm._calibration.roles import Roles, around, ends_of_runs, find_roles, sizes
from jaxmm._cells.gaussian import orthonormalize
from jaxmm._cells.judging import are_features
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
    indicator,
    pick,
)
from jaxmm._core.quantiles import count, low_median
from jaxmm._records.ensemble import Plan
from jaxmm._records.request import Arguments, Centred
from jaxmm._spectra import despiking
from jaxmm._spectra.channels import N_FACTORS, Axis, Channels, Role, only_channels, without_spikes
from jaxmm._spectra.despiking import Despiker
from jaxmm._spectra.pretreatment import deviations

_TURNS, _POWER_STEPS = 3, 3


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


def screen_columns(plan: Plan, arguments: Arguments) -> SoundColumns:
    """Find the roles, and then in turn learn what sound spectra are like and mend the others."""
    rows, p = arguments.mask, arguments.X.values.shape[1]
    axis = plan.axis or Axis(tuple(range(p)), p, ())
    along = jnp.array(axis.order, jnp.int32)
    values, origin = (_take(x, along) if plan.axis else x for x in arguments.X)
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
        roles, is_spectrum = find_roles(centred, typical, rows, roles, plan.pretreats)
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
