"""A recipe for preparing spectra."""

import dataclasses
import numbers
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxmm._core import spectra

_ORDINALS = {1: "1st", 2: "2nd", 3: "3rd"}
_MOST_DEGREE = 6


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
            X = spectra.snv(xp, X)
        if window is not None:
            X = spectra.savitzky_golay(xp, X, window, self.degree, self.derivative)
        return spectra.snv(xp, X) if self.snv_last else X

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
