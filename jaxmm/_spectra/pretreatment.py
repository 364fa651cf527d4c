"""Pretreatments of spectra, which lie along the last axis. `xp` is NumPy or jax.numpy.

Each works on one spectrum at a time, so none learns anything from the other rows.
"""

import dataclasses
import functools
import math
import numbers
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

_ORDINALS = {1: "1st", 2: "2nd", 3: "3rd"}
_MOST_DEGREE = 6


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


@dataclasses.dataclass(frozen=True, kw_only=True)
class Pretreatment:
    """What is done to each spectrum before a model sees it. `Pretreatment()` does nothing.

    Attributes:
        snv: whether to give each spectrum the mean 0 and the standard deviation 1, which removes
            differences in scatter and path length.
        derivative: 0 smooths, 1 removes a constant baseline, and 2 a sloping one too.
        window: the odd number of channels in the Savitzky–Golay filter. None means no smoothing,
            and for a derivative a fortieth of the channels, but from 7 to 31.
        degree: that of the polynomial which is fitted to each window.
        snv_last: whether SNV comes after the filter, and not before it.
    """

    snv: bool = False
    derivative: int = 0
    window: int | None = None
    degree: int = 2
    snv_last: bool = False

    def __post_init__(self) -> None:
        for name in ("snv", "snv_last"):
            self._take(
                name, bool, isinstance(getattr(self, name), bool | np.bool_), "True or False"
            )
        valid = _is_whole(self.degree) and 0 <= self.degree <= _MOST_DEGREE
        self._take("degree", int, valid, f"a whole number from 0 to {_MOST_DEGREE}")
        valid = _is_whole(self.derivative) and 0 <= self.derivative <= self.degree
        self._take("derivative", int, valid, f"a whole number from 0 to degree={self.degree}")
        if self.window is not None:
            least = max(self.degree + 1, 3) | 1
            valid = _is_whole(self.window) and self.window >= least and self.window % 2 == 1
            self._take("window", int, valid, f"None or an odd number of channels from {least} up")
        self._take("snv_last", bool, self.snv or not self.snv_last, "False unless snv=True")

    def _take(self, name: str, kind: type, valid: bool, wanted: str) -> None:
        """As a plain value, which JSON can hold."""
        if not valid:
            raise ValueError(f"Pretreatment.{name} must be {wanted}, not {getattr(self, name)!r}.")
        object.__setattr__(self, name, kind(getattr(self, name)))

    def apply(self, X: Any) -> Any:
        """The pretreated spectra, for X of shape (..., p). No spectrum affects another.

        A JAX array gives a JAX array. Anything else is computed by NumPy in float64.
        """
        xp: Any
        if isinstance(X, jax.Array):
            xp, X = jnp, X if X.dtype in (jnp.float32, jnp.float64) else X.astype(jnp.float32)
        else:
            xp, X = np, np.asarray(X, np.float64)
        if X.ndim == 0:
            raise ValueError(
                "X is a single number. Pass one spectrum, or an array with one spectrum per row."
            )
        window = self.for_channels(X.shape[-1]).window
        if self.snv and not self.snv_last:
            X = snv(xp, X)
        if window is not None:
            X = savitzky_golay(xp, X, window, self.degree, self.derivative)
        return snv(xp, X) if self.snv_last else X

    def for_channels(self, p: int) -> Self:
        """The same with its window spelt out, for spectra of `p` channels."""
        window = usual_window(p) if self.window is None and self.derivative else self.window
        if p < max(window or 0, 2 * self.snv):
            needed = f"a window of {window}" if window else "SNV"
            raise ValueError(
                f"X has {p} channel(s), too few for {needed}. Choose a narrower window, or pass"
                " Pretreatment() to leave the spectra as they are."
            )
        return dataclasses.replace(self, window=window)

    def __str__(self) -> str:
        order = _ORDINALS.get(self.derivative, f"{self.derivative}th")
        step = f"{order} derivative" if self.derivative else "smoothing"
        details = [f"window {self.window}"] * bool(self.window)
        details += [f"degree {self.degree}"] * (self.degree != 2)
        step += f" ({', '.join(details)})" * bool(details)
        steps = ["SNV"] * self.snv + [step] * bool(self.window or self.derivative)
        return ", then ".join(steps[:: -1 if self.snv_last else 1]) or "none"


def usual_window(p: int) -> int:
    return min(max(p // 40, 7), 31) | 1


def _is_whole(x: Any) -> bool:
    return isinstance(x, numbers.Integral) and not isinstance(x, bool)
