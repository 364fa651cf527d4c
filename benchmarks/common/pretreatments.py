"""The pretreatments among which a careful user of PLS chooses, by SciPy and not by jaxmm."""

import functools
from collections.abc import Callable

import numpy as np
from scipy.signal import savgol_filter


def snv(X: np.ndarray) -> np.ndarray:
    return (X - X.mean(axis=1, keepdims=True)) / X.std(axis=1, keepdims=True)


def usual_seven(p: int) -> list[Callable[[np.ndarray], np.ndarray]]:
    """None, smoothing, two derivatives, SNV, and SNV before and after a first derivative."""
    window = min(max(p // 40, 7), 31) | 1
    smooth, first, second = (
        functools.partial(savgol_filter, window_length=size, polyorder=2, deriv=order)
        for order, size in enumerate((window, window, 2 * window + 1))
    )
    return [
        np.asarray,
        smooth,
        first,
        second,
        snv,
        lambda X: first(snv(X)),
        lambda X: snv(first(X)),
    ]
