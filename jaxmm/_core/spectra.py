"""Pretreatments of spectra, which lie along the last axis. `xp` is NumPy or jax.numpy.

Each works on one spectrum at a time, so none learns anything from the other rows.
"""

import functools
import math
from typing import Any

import jax
import numpy as np


def deviations(xp: Any, X: Any) -> tuple[Any, Any]:
    """Each spectrum less its mean, and its standard deviation, whose axis is kept."""
    # Taking off a cell first is exact, so a flat spectrum becomes 0 and not rounding error.
    X = X - X[..., :1]
    X = X - xp.mean(X, axis=-1, keepdims=True)
    size = xp.max(abs(X), axis=-1, keepdims=True)
    size = xp.where(size == 0, 1, size)  # which keeps the squares in range
    return X, size * xp.sqrt(xp.mean(xp.square(X / size), axis=-1, keepdims=True))


def snv(xp: Any, X: Any) -> Any:
    """The standard normal variate (x − mean x) / sd x, of Barnes, Dhanoa and Lister (1989).

    A flat spectrum becomes 0.
    """
    X, spread = deviations(xp, X)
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
