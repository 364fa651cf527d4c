"""What a calibration has learnt of its columns, and how it prepares spectra by that.

`xp` is NumPy or jax.numpy, and rows are (m, p).
"""

import enum
from typing import Any, NamedTuple

import numpy as np

from jaxmm._spectra import despiking
from jaxmm._spectra.despiking import Despiker
from jaxmm._spectra.pretreatment import Pretreatment, savitzky_golay_in_runs, snv

N_FACTORS = 12


class Role(enum.IntEnum):
    CHANNEL = 0
    COVARIATE = 1  # every member sees it as it is
    NOISE = 2  # only the members without a pretreatment see it
    FILL = 3  # no member sees it,
    COUNTER = 4  # nor this, which only numbers the samples


class Axis(NamedTuple):
    """What the labels of the columns say."""

    order: tuple[int, ...]  # the channels along their axis, and then the other columns
    n_channels: int
    gaps: tuple[int, ...]  # the places in `order` that follow one


class Channels(NamedTuple):
    """The columns are *arranged*: the channels along their axis, and then the others by role."""

    order: Any  # (p,), the user's column at each place
    roles: Any  # (p,)
    first: Any  # (p,), the ends of the run of adjacent channels; any other column is its own
    last: Any
    centre: Any  # (3, p), the typical spectrum, as a sum of three terms
    despiker: Despiker

    @classmethod
    def as_given(cls, shape: tuple[int, ...], dtype: Any) -> "Channels":
        """Those that change nothing, for a calibration or a batch with coefficients of `shape`."""
        *batch, p = shape
        zeros = np.zeros(shape, np.int32)
        idle = Despiker(
            np.zeros((*batch, N_FACTORS, p), dtype),
            np.full((*batch, 2, p), np.inf, dtype),
            np.zeros(batch, dtype),
        )
        order, centre = zeros + np.arange(p, dtype=np.int32), np.zeros((*batch, 3, p), dtype)
        return cls(order, zeros, zeros, zeros + (p - 1), centre, idle)

    def is_one_run(self) -> bool:
        """On the host: whether all columns are adjacent channels, in their order."""
        in_order = self.order == np.arange(self.order.shape[-1])
        return bool(np.all(in_order & (self.first == 0) & (self.roles == int(Role.CHANNEL))))

    def restored(self, xp: Any, arranged: Any) -> Any:
        """(..., p), in the user's order."""
        return xp.take(arranged, xp.argsort(self.order), axis=-1)


def without_spikes(xp: Any, channels: Channels, centred: Any) -> tuple[Any, Any]:
    """Arranged rows less the centre, without their spikes; and which cells those were."""
    if centred.shape[1] < despiking.WINDOW:
        return centred, xp.zeros(centred.shape, bool)
    return despiking.despike(xp, channels.despiker, centred, channels.first, channels.last)


def only_channels(xp: Any, channels: Channels, arranged: Any) -> Any:
    """With the first channel in the place of every other column, so that none can do harm."""
    return xp.where((channels.roles == int(Role.CHANNEL))[None], arranged, arranged[:, :1])


def treated_columns(channels: Channels, pretreatment: Pretreatment) -> Any:
    """The channels that it applies to. A run that is shorter than its window is left out."""
    is_long = channels.last - channels.first + 1 >= (pretreatment.window or 0)
    return is_long & (channels.roles == int(Role.CHANNEL))


def kept_columns(channels: Channels, pretreatment: Pretreatment) -> Any:
    """Those that its members see as they are."""
    if pretreatment == Pretreatment():
        return channels.roles <= int(Role.NOISE)
    return channels.roles == int(Role.COVARIATE)


def treat(xp: Any, channels: Channels, pretreatment: Pretreatment, arranged: Any) -> Any:
    """`pretreatment.apply` for the channels alone, with each run filtered on its own.

    The other columns come out as 0.
    """
    used = treated_columns(channels, pretreatment)
    X = only_channels(xp, channels, arranged)
    if pretreatment.snv and not pretreatment.snv_last:
        X = snv(xp, X, channels.roles == int(Role.CHANNEL))
    if pretreatment.window is not None:
        shape = pretreatment.window, pretreatment.degree, pretreatment.derivative
        X = savitzky_golay_in_runs(xp, X, channels.first, channels.last, *shape)
    return xp.where(used[None], snv(xp, X, used) if pretreatment.snv_last else X, 0)
