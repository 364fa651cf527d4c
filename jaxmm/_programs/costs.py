"""Whether a call repays compiling, judged by the call alone.

The two ways round differently. Had the cache or earlier calls a say, a call would not repeat.
Costs are rough seconds of NumPy on one core, as `benchmarks.speed.uncompiled` measures them.
"""

import math
import os
from typing import Any

import numpy as np

from jaxmm._host.resources import require_memory
from jaxmm._records.ensemble import Plan
from jaxmm._records.request import Settings

_CHOICES = {"always": True, "never": False, "auto": None}
# XLA takes 10 to 25 s, and then saves a third of NumPy's time on one core and most of it on many.
_WORTH_COMPILING = 20.0
_FITS_IN_A_CALIBRATION = 3  # by the time that they take to compile
_A_FIT, _AN_ENTRY, _A_PRODUCT = 0.02, 1.5e-6, 1.5e-8
_A_RIDGE, _A_RIDGE_CELL = 0.01, 1.5e-7
_A_CELL = 5e-6
_DEFAULT_LANES = 96
# The numbers held at once. For each entry of a lane, our programs hold from 6 to over 50.
_LEAST_A_LANE, _LEAST_A_CELL = 6, 5
# A calibration holds each pretreated copy of X before and after centring, and stacked.
_LEAST_A_PRETREATED_CELL = 3


def wants_compiler(
    chosen: bool | None, seconds: float, request: Settings | Plan | None = None
) -> bool:
    """`chosen` is `Options.compile`, and `seconds` what the call would take without compiling."""
    if chosen is None:
        value = os.environ.get("JAXMM_COMPILE", "").strip().lower() or "auto"
        if value not in _CHOICES:
            raise ValueError(f"JAXMM_COMPILE must be always, never or auto, not {value!r}.")
        chosen = _CHOICES[value]
    worth = _WORTH_COMPILING * (_FITS_IN_A_CALIBRATION if isinstance(request, Plan) else 1)
    return seconds > worth if chosen is None else chosen


def of_fit(shape: tuple[int, int], settings: Settings | None = None) -> float:
    """Each lane passes over n + p entries, and multiplies them by a basis of min(n, p) columns.

    A function of the user's has no `settings`, and is taken for a default fit.
    """
    lanes = _DEFAULT_LANES
    if settings is not None:
        lanes = (1 + settings.n_folds * settings.repeats) * settings.n_lams
    return _A_FIT + lanes * sum(shape) * (_AN_ENTRY + _A_PRODUCT * min(shape))


def of_call(shape: tuple[int, int], request: Settings | Plan | None) -> float:
    """Of a fit, or of a calibration: two fits' worth of MM-Lassos, and ridges that grow with X."""
    if not isinstance(request, Plan):
        return of_fit(shape, request)
    lanes = len(request.pretreatments) * (1 + request.settings.n_folds)
    return 2 * of_fit(shape, request.settings) + lanes * (
        _A_RIDGE + _A_RIDGE_CELL * math.prod(shape)
    )


def require_room(
    shape: tuple[int, int], dtype: np.dtype, request: Settings | Plan, lam: Any = None
) -> None:
    """Refuse a fit on a CPU that the memory is sure to be too small for."""
    settings = request.settings if isinstance(request, Plan) else request
    lanes = 1 + settings.n_folds * settings.repeats
    if settings.model.q is None:
        lanes = settings.n_starts
    elif lam is None or np.ndim(lam):
        lanes *= settings.n_lams if lam is None else len(lam)
    copies, cure = _LEAST_A_CELL, "Use fewer folds, repeats, values of lam or starts, or less data."
    if isinstance(request, Plan):
        copies += _LEAST_A_PRETREATED_CELL * len(request.pretreatments)
        cure = "Use fewer pretreatments or folds, or average neighbouring channels first."
    numbers = _LEAST_A_LANE * int(lanes) * sum(shape) + copies * math.prod(shape)
    require_memory(
        numbers * dtype.itemsize,
        "A fit to {:,} rows and {:,} columns".format(*shape),
        cure,
    )


def of_cells(count: int) -> float:
    """The cost of cleaning.

    A scale or a prediction is far quicker both to run and to compile, so it breaks even at about
    the same size.
    """
    return _A_CELL * count
