"""What a calibration learns of its columns, from their labels on, and how it prepares spectra.

`xp` is NumPy or jax.numpy, and rows are (m, p).
"""

import enum
import re
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxmm._core.arrays import less
from jaxmm._spectra import despiking
from jaxmm._spectra.despiking import Despiker
from jaxmm._spectra.pretreatment import Pretreatment, savitzky_golay_in_runs, snv

# One number amid any text, as in "X850", "850,5 nm" or "1650 cm-1".
_LABEL = re.compile(
    r"(\D*?)((?<![^\s(])-)?(\d+(?:[.,_]\d+)?(?:[eE][+-]?\d{1,2})?)(\D*(?:[-.^]1\W?)?)"
)
_FEWEST_CHANNELS = 8
_GAP, _REACH = 4, 5  # a gap is this many times the median of so many steps on either side
N_FACTORS = 12


class Axis(NamedTuple):
    """What the labels of the columns say."""

    order: tuple[int, ...]  # the channels along their axis, and then the other columns
    n_channels: int
    gaps: tuple[int, ...]  # the places in `order` that follow one


def read_axis(names: tuple[str, ...] | None) -> Axis | None:
    """None if the columns are adjacent channels in their order, or the labels do not tell.

    Labels with the same text around their number are one spectrum, and there may be several.
    """
    blocks = defaultdict(list)
    for j, name in enumerate(names or ()):
        if found := _LABEL.fullmatch(name.strip()):
            before, sign, digits, after = found.groups("")
            blocks[before, after].append((float(sign + re.sub("[,_]", ".", digits)), j))
    order: list[int] = []
    gaps: list[int] = []
    for block in (x for x in blocks.values() if len(x) >= _FEWEST_CHANNELS):
        places, columns = (np.array(x) for x in zip(*block, strict=True))
        along = _along(places, [names[j] for j in columns] if names else [])
        gaps += [len(order), *(len(order) + _gaps(np.diff(places[along]))).tolist()]
        order += columns[along].tolist()
    p = len(names or ())
    if 2 * len(order) <= p or (order == list(range(p)) and len(gaps) == 1):
        return None
    return Axis((*order, *sorted({*range(p)} - {*order})), len(order), tuple(gaps[1:]))


def _along(places: np.ndarray, names: list[str]) -> np.ndarray:
    """Sorted, unless they are in order, or are a few spectra that overlap, as of two detectors."""
    steps = np.diff(places)
    direction = 1 if np.median(steps) >= 0 else -1
    pieces = np.split(places, 1 + np.flatnonzero(direction * steps < 0))
    by_text = names in (sorted(names), sorted(names, reverse=True))
    are_apart = sum(map(np.ptp, pieces)) <= np.ptp(places)
    if not (by_text or are_apart) and min(map(len, pieces)) >= _FEWEST_CHANNELS:
        return np.arange(len(places))
    return np.argsort(direction * places, kind="stable")


def _gaps(steps: np.ndarray) -> np.ndarray:
    """The channels that follow a step back, or one that is far longer than those around it."""
    steps = steps * (1 if np.median(steps) >= 0 else -1)
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(steps, _REACH, "reflect"), _REACH)
    usual = np.median(windows, axis=1)
    usual = np.maximum(usual[: len(steps)], usual[_REACH + 1 :])
    return 1 + np.flatnonzero((steps < 0) | ((steps > _GAP * usual) & (usual > 0)))


class Role(enum.IntEnum):
    CHANNEL = 0
    COVARIATE = 1  # every member sees it as it is
    NOISE = 2  # only the members without a pretreatment see it
    FILL = 3  # no member sees it,
    COUNTER = 4  # nor this, which only numbers the samples


class Channels(NamedTuple):
    """The columns are *arranged*: the channels along their axis, and then the others by role."""

    order: Int[Array, "p"]  # the user's column at each place
    roles: Int[Array, "p"]
    first: Int[Array, "p"]  # the ends of the run of adjacent channels; any other column is its own
    last: Int[Array, "p"]
    centre: Float[Array, "3 p"]  # the typical spectrum, as a sum of three terms
    despiker: Despiker

    @classmethod
    def as_given(cls, shape: tuple[int, ...], dtype: Any) -> "Channels":
        """Those that change nothing, for a calibration or a batch with coefficients of `shape`."""
        *batch, p = shape
        xp: Any = np  # constants on the host, which a traced program takes as they are
        zeros, limits = xp.zeros(shape, np.int32), xp.full((*batch, 2, p), np.inf, dtype)
        idle = Despiker(xp.zeros((*batch, N_FACTORS, p), dtype), limits, xp.zeros(batch, dtype))
        order, centre = zeros + np.arange(p, dtype=np.int32), xp.zeros((*batch, 3, p), dtype)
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


def repaired(xp: Any, channels: Channels, X: Any) -> Any:
    """Raw spectra (m, p), arranged and without their spikes."""
    X = xp.take(X, channels.order, axis=1)
    centred = less(xp, X, channels.centre)
    # A replaced cell has no derivative.
    mended, spikes = without_spikes(
        xp, channels, centred if xp is np else lax.stop_gradient(centred)
    )
    X = xp.where(spikes, mended + xp.sum(channels.centre, axis=0, keepdims=True), X)
    return xp.where((channels.roles <= int(Role.NOISE))[None], X, 0)


def pretreated(xp: Any, channels: Channels, pretreatment: Pretreatment, X: Any) -> Any:
    """What the members of `pretreatment` see of `repaired` spectra, in the user's order."""
    is_raw = pretreatment == Pretreatment()
    if xp is np and channels.is_one_run():  # the usual case, at a third of the work
        return X if is_raw else pretreatment.apply(X)
    if not is_raw:
        kept = kept_columns(channels, pretreatment)[None]
        X = xp.where(kept, X, treat(xp, channels, pretreatment, X))
    return channels.restored(xp, X)
