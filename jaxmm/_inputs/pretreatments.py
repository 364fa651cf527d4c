"""The candidates of `calibrate`, and whether the columns of X suit them."""

from collections.abc import Sequence
from typing import Any

from jaxmm._inputs.arrays import require
from jaxmm._records import limits
from jaxmm._spectra.pretreatment import Pretreatment, usual_window


def automatic(p: int) -> tuple[Pretreatment, ...]:
    """The spectra as they are; three filters; and each filter with SNV.

    A second derivative amplifies noise, so it comes once with a window twice as wide.
    """
    window = usual_window(p)
    if p <= 2 * window:
        return (Pretreatment(),)
    return (
        Pretreatment(),
        Pretreatment(window=window),
        Pretreatment(derivative=1, window=window),
        Pretreatment(derivative=2, window=2 * window + 1),
        Pretreatment(snv=True, window=window),
        Pretreatment(snv=True, derivative=1, window=window, snv_last=True),
        Pretreatment(snv=True, derivative=2, window=window, snv_last=True),
    )


def as_static(given: Any) -> str | tuple[Pretreatment, ...]:
    """The candidates as a tuple without repeats, or else "auto"."""
    if isinstance(given, str) and given == "auto":
        return given
    listed = [given] if isinstance(given, Pretreatment) else given
    listed = [Pretreatment()] if given is None else listed
    valid = isinstance(listed, Sequence) and 0 < len(listed) <= limits.PRETREATMENTS
    valid = valid and all(isinstance(x, Pretreatment) for x in listed)
    wanted = f'"auto", None, a jaxmm.Pretreatment, or a list of 1 to {limits.PRETREATMENTS} of them'
    require(valid, "pretreatments", wanted, given)
    # A member's own knows its calibration's channels, which a new one must learn for itself.
    return tuple(dict.fromkeys(getattr(x, "recipe", x) for x in listed))


def check_pretreatments(given: Any, p: int) -> tuple[Pretreatment, ...]:
    if isinstance(chosen := as_static(given), str):
        return automatic(p)
    return tuple(dict.fromkeys(x.for_channels(p) for x in chosen))
