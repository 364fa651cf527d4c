"""Stacks of data sets for `check`. Each function gives X and y for `count` of them."""

import numpy as np

from ..common.scenarios import FIRST_SEED

Stacks = tuple[np.ndarray, np.ndarray]

SPECTRA_SHAPE = 100, 700
_COMPOUNDS, _BANDS = 8, 6


def made_up_spectra(count: int) -> Stacks:
    """Mixtures with overlapping bands, on drifting baselines. One reference in twenty is wrong."""
    n, p = SPECTRA_SHAPE
    X, y = np.empty((count, n, p), np.float32), np.empty((count, n), np.float32)
    axis = np.linspace(0, 1, p)
    for i in range(count):
        rng = np.random.default_rng(FIRST_SEED + i)
        centres, widths, heights = rng.uniform(size=(3, _COMPOUNDS, _BANDS, 1))
        pure = np.sum(heights * np.exp(-(((axis - centres) / (0.01 + 0.05 * widths)) ** 2)), axis=1)
        amounts, drifts = rng.uniform(size=(n, _COMPOUNDS)), rng.normal(0, 0.1, (n, 2))
        X[i] = amounts @ pure + drifts[:, :1] + drifts[:, 1:] * axis
        X[i] += 0.002 * rng.standard_normal((n, p), np.float32)
        y[i] = amounts[:, 0] + rng.normal(0, 0.01, n) + 0.5 * (np.arange(n) < n // 20)
    return X, y


def fermentation(count: int) -> Stacks:
    """Infrared spectra and their xylose, of Cabaneros Lopez and others, as chemotools ships them.

    Each data set has another scan of each of the samples.
    """
    from chemotools.datasets import load_fermentation_test

    online, hplc = load_fermentation_test()
    hours = np.linspace(0, hplc["time"].max(), len(online))
    nearest = np.argsort(np.abs(hours - hplc["time"].to_numpy()[:, None]))[:, :count]
    X = online.loc[:, 950:1550].to_numpy()[nearest.T]
    return X, np.tile(hplc["xylose"].to_numpy(), (len(X), 1))
