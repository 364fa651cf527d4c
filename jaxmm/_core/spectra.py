"""Pretreatments of spectra, which lie along the last axis. `xp` is NumPy or jax.numpy.

Each works on one spectrum at a time, so none learns anything from the other rows.
"""

import functools
import math
from typing import Any

import jax
import numpy as np


def deviations(xp: Any, X: Any, used: Any = None) -> tuple[Any, Any]:
    """Each spectrum less its mean, and its standard deviation, whose axis is kept.

    With `used` (p,), both are those of the columns that it marks, and the others become 0.
    """

    def inside(x: Any) -> Any:
        return x if used is None else xp.where(xp.broadcast_to(used, x.shape), x, 0)

    def mean(x: Any) -> Any:
        p = X.shape[-1] if used is None else xp.maximum(xp.sum(used.astype(X.dtype)), 1)
        return xp.sum(x, axis=-1, keepdims=True) / p

    # Taking off a cell first is exact, so a flat spectrum becomes 0 and not rounding error.
    X = inside(X - (X[..., :1] if used is None else xp.take(X, xp.argmax(used)[None], axis=-1)))
    X = inside(X - mean(X))
    size = xp.max(abs(X), axis=-1, keepdims=True)
    size = xp.where(size == 0, 1, size)  # which keeps the squares in range
    return X, size * xp.sqrt(mean(xp.square(X / size)))


def snv(xp: Any, X: Any, used: Any = None) -> Any:
    """The standard normal variate (x − mean x) / sd x, of Barnes, Dhanoa and Lister (1989).

    A flat spectrum becomes 0.
    """
    X, spread = deviations(xp, X, used)
    return X / xp.where(spread == 0, 1, spread)


def savitzky_golay(xp: Any, X: Any, window: int, degree: int, derivative: int) -> Any:
    """The filter of Savitzky and Golay (1964): a derivative of the polynomial fitted to a window.

    Near an end the window stays put, as with SciPy's `mode="interp"`. Channels are one unit apart.
    """
    taps, band = (xp.asarray(x, X.dtype) for x in _weights(window, degree, derivative))
    (*batch, p), half = X.shape, window // 2
    level = X[..., :1]
    X = X - level
    # As a banded matrix product, in blocks, which takes two copies of X and not one for each tap.
    blocks = xp.pad(X, [(0, 0)] * len(batch) + [(0, window - p % window)])
    blocks = blocks.reshape(*batch, p // window + 1, window)
    with jax.default_matmul_precision("highest"):
        inner = xp.tensordot(blocks[..., :-1, :], band[:window], 1)
        inner = inner + xp.tensordot(blocks[..., 1:, :], band[window:], 1)
        first = xp.tensordot(X[..., :window], taps[:half].T, 1)
        last = xp.tensordot(X[..., -window:], taps[half + 1 :].T, 1)
    inner = inner.reshape(*batch, p // window * window)[..., : p - 2 * half]
    filtered = xp.concatenate([first, inner, last], axis=-1)
    return filtered if derivative else filtered + level


def savitzky_golay_in_runs(
    xp: Any, X: Any, first: Any, last: Any, window: int, degree: int, derivative: int
) -> Any:
    """The same for X (m, p), with no window reaching beyond the `first` and `last` (p,) of its run.

    Near an end, Taylor's formula gives the polynomial of the last window that fits, from its
    derivatives in the middle. A run that is shorter than the window gets values without meaning.
    """
    places, half = xp.arange(X.shape[1], dtype=first.dtype), window // 2
    middles = xp.maximum(xp.minimum(places, last - half), first + half)
    middles = xp.minimum(middles, X.shape[1] - 1)
    offsets = (places - middles).astype(X.dtype)[None]
    return sum(
        xp.take(savitzky_golay(xp, X, window, degree, derivative + k), middles, axis=1)
        * (offsets**k / math.factorial(k))
        for k in range(degree - derivative + 1)
    )


def savitzky_golay_transposed(
    coef: np.ndarray, window: int, degree: int, derivative: int
) -> np.ndarray:
    """(p,): the b for which `x @ b` equals `savitzky_golay(x) @ coef`."""
    taps, half, p = _weights(window, degree, derivative)[0], window // 2, len(coef)
    result = np.convolve(coef[half : p - half], taps[half])
    result[:window] += coef[:half] @ taps[:half]
    result[-window:] += coef[p - half :] @ taps[half + 1 :]
    return result


@functools.lru_cache
def _weights(window: int, degree: int, derivative: int) -> tuple[np.ndarray, np.ndarray]:
    """A row of taps for each place in the window, and the middle row as a (2w, w) band."""
    places = np.linspace(-1, 1, window)
    fit = np.linalg.pinv(np.polynomial.legendre.legvander(places, degree))
    slopes = np.polynomial.legendre.legder(fit, derivative)
    taps = np.polynomial.legendre.legval(places, slopes).T / math.pow(window // 2, derivative)
    band = np.zeros((2 * window, window))
    for j in range(window):
        band[j : j + window, j] = taps[window // 2]
    return taps, band
