"""Finding and replacing the spikes of a spectrum, each from its neighbours. `xp` is NumPy or JAX.

Rows are (n, p), less a typical spectrum, and none affects another. `first` and `last` (p,) are the
ends of the run of adjacent channels that each column lies in.
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxmm._core.arrays import Scalar, repeat

WINDOW = 13  # the channels among which a spike is judged and replaced
_WIDEST, _MOST_CELLS = 3, 4  # of one spike, and of the two that a window may hold
_OVER_REST = 4  # a spike's height, over any other cell's distance from the window's cubic
CUTOFF = 10.0  # a suspect bends this many times as much as is usual in its column
_USUAL_ROUGHNESS = 1.5  # the geometric mean of a row's bends, each counted as usual or more
_PASSES, _ROWS_AT_ONCE = 4, 16
_PRICE = 3.0  # one more cell is replaced only if that lowers the roughness by this factor


class Despiker(NamedTuple):
    """What sound spectra are like."""

    axes: Float[Array, "rank p"]  # their principal directions
    limits: Float[Array, "2 p"]  # on their bends, as they are and off the axes; inf for no repair
    ceiling: Scalar  # beyond which a cell is a code and no spike


def despike(xp: Any, despiker: Despiker, rows: Any, first: Any, last: Any) -> tuple[Any, Any]:
    """`rows` without their spikes, and the cells that were replaced.

    Neighbours cannot tell the fine structure that all spectra share. So after a first pass, the
    work is done anew on what the principal directions leave of the row as it was last mended.
    """
    axes, limits, ceiling = despiker

    def one_pass(state: tuple[Any, ...]) -> tuple[Any, ...]:
        mended, _, turn = state
        shared = xp.where(turn > 0, mended @ axes.T @ axes, 0)
        own = limits[xp.minimum(turn, 1)]
        rest, spikes = _replace(xp, rows - shared, first, last, own, ceiling)
        spikes &= xp.isfinite(rows)  # a gap is a fault of the input, which must show
        return xp.where(spikes, rest + shared, rows), spikes, turn + 1

    def may_change(state: tuple[Any, ...]) -> Any:
        _, spikes, turn = state
        return (turn < 2) | ((turn < _PASSES) & xp.any(spikes))

    start = rows, xp.zeros(rows.shape, bool), xp.int32(0)
    with jax.default_matmul_precision("highest"):
        return repeat(xp, may_change, one_pass, start)[:2]


def _put(xp: Any, x: Any, rows: Any, values: Any) -> Any:
    if xp is not np:
        return x.at[rows].set(values, unique_indices=True)
    x = x.copy()
    x[rows] = values
    return x


def bends(xp: Any, rows: Any, first: Any, last: Any) -> Any:
    """The sizes of the fourth differences, of which those near the end of a run stay inside it."""
    p = rows.shape[1]
    centres = xp.minimum(xp.maximum(xp.arange(p, dtype=first.dtype), first + 2), last - 2)
    return xp.take(abs(xp.diff(rows, 4, axis=1)), xp.clip(centres - 2, 0, p - 5), axis=1)


def _replace(
    xp: Any, rows: Any, first: Any, last: Any, limits: Any, ceiling: Any
) -> tuple[Any, Any]:
    """One pass, in which a bend beyond its column's limit makes a suspect.

    Around each, from the largest down, those few cells are taken out without which the window is
    smoothest. They get the values of the smoothing spline of Whittaker (1923). That stands only if
    the rest is smooth by comparison, which the flanks of a real band are not.
    """
    p, is_open = rows.shape[1], xp.isfinite(limits)[None]
    given = rows = xp.where(abs(rows) < xp.inf, rows, 0)
    sizes = xp.where(is_open, bends(xp, rows, first, last) / limits[None], 0)
    sizes = xp.where(sizes < xp.inf, sizes, 0)
    # A row that is rough throughout is allowed more.
    logs = xp.sum(xp.log(xp.maximum(CUTOFF * sizes, 1)), axis=1, keepdims=True)
    usual = xp.exp(logs / xp.maximum(xp.sum(is_open.astype(rows.dtype)), 1))
    sizes = xp.where(sizes > xp.maximum(usual / _USUAL_ROUGHNESS, 1), sizes, 0)
    if xp is np and not sizes.any():  # most rows, one at a time
        return rows, np.zeros(rows.shape, bool)
    places, steps = (xp.arange(size, dtype=first.dtype)[None] for size in (p, WINDOW))
    fills, roughness, prices, off_cubic = (xp.asarray(x, rows.dtype) for x in _tables())

    def try_largest(state: tuple[Any, Any]) -> tuple[Any, Any]:
        rows, sizes = state
        peak = xp.argmax(sizes, axis=1, keepdims=True).astype(first.dtype)
        start = xp.maximum(xp.minimum(peak - WINDOW // 2, last[peak] + 1 - WINDOW), first[peak])
        window = xp.take_along_axis(rows, xp.minimum(start + steps, p - 1), axis=1)
        unit = xp.max(abs(window), axis=1, keepdims=True)
        unit = xp.where(unit > 0, unit, 1)  # which keeps the squares in range
        cells = window / unit
        left = xp.sum(xp.square(cells @ roughness).reshape(len(rows), -1, len(prices)), axis=1)
        noise = xp.minimum(limits[peak] / (unit * CUTOFF * 8), 1)
        best = xp.argmin((left + noise**2) * prices[None], axis=1)
        mended = xp.sum(fills[best] * cells[:, None], axis=2)
        height = xp.max(abs(mended - cells), axis=1, keepdims=True)
        is_spike = height > _OVER_REST * xp.max(abs(mended @ off_cubic), axis=1, keepdims=True)
        is_spike &= (xp.max(sizes, axis=1, keepdims=True) > 0) & (height * unit < ceiling)

        inside = xp.clip(places - start, 0, WINDOW - 1)
        moved = xp.take_along_axis((mended != cells) & is_spike, inside, axis=1)
        moved &= (inside == places - start) & is_open
        rows = xp.where(moved, xp.take_along_axis(mended * unit, inside, axis=1), rows)
        return rows, xp.where(abs(places - peak) <= _WIDEST, 0, sizes)

    def in_some_rows(state: tuple[Any, Any]) -> tuple[Any, Any]:
        """Those with the most suspects, which are few, so that the others cost nothing."""
        rows, sizes = state
        some = xp.argsort(-xp.sum(xp.sign(sizes), axis=1))[:_ROWS_AT_ONCE]
        found = repeat(xp, has_suspects, try_largest, (rows[some], sizes[some]))
        return _put(xp, rows, some, found[0]), _put(xp, sizes, some, found[1])

    def has_suspects(state: tuple[Any, Any]) -> Any:
        return xp.any(state[1] > 0)

    rows, _ = repeat(xp, has_suspects, in_some_rows, (rows, sizes))
    return rows, rows != given


@functools.cache
def _tables() -> tuple[np.ndarray, ...]:
    """For each choice of cells: the map to the mended window, to its roughness, and its price."""
    spans = [(a, a + w) for w in range(1, _WIDEST + 1) for a in range(WINDOW + 1 - w)]
    choices: list[list[int]] = [[]] + [[*range(*span)] for span in spans]
    choices += [
        [*range(*a), *range(*b)] for a, b in itertools.permutations(spans, 2) if a[1] < b[0]
    ]
    choices = [cells for cells in choices if len(cells) <= _MOST_CELLS]
    identity = np.eye(WINDOW)
    third = np.diff(identity, 3, axis=0)
    # For white noise on a curve whose third differences are as large as that.
    whiten = np.linalg.solve(np.linalg.cholesky(third @ third.T + np.eye(len(third))), third)
    fills = np.tile(identity, (len(choices), 1, 1))
    for fill, cells in zip(fills, choices, strict=True):
        fill[cells] = 0
        fill[cells] = -np.linalg.pinv(whiten[:, cells]) @ whiten @ fill
    cubic = np.vander(np.linspace(-1, 1, WINDOW), 4)
    roughness = (whiten @ fills).transpose(2, 1, 0).reshape(WINDOW, -1)
    prices = _PRICE ** np.array([len(cells) for cells in choices])
    return fills, roughness, prices, identity - cubic @ np.linalg.pinv(cubic)
