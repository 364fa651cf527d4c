"""Generated data on the few shapes that the tests share, and the estimators to run on them."""

import functools
import warnings
from typing import NamedTuple

import jax
import numpy as np

import jaxmm

TALL, WIDE = (80, 8), (50, 120)
INTERCEPT, NOISE = 1.0, 0.5

# Each estimator, with the keywords that give it a code path of its own.
FAMILY = {
    "mm_lasso": {},
    "adaptive_mm_lasso": {},
    "s_ridge": {},
    "mm_bridge": {"q": 0.5},
    "adaptive_mm_bridge": {"q": 1.5},
    "s_bridge": {"q": 0.5},
    "mm_ridge": {},
    "s_lasso": {},
    "mm_elastic_net": {"l1_ratio": 0.7},
    "s_elastic_net": {"l1_ratio": 0.7},
    "mm_group_lasso": {"column_groups": 3},
    "s_regression": {},
    "mm_regression": {},
    "sparse_lts": {},
}
CORE = ["mm_lasso", "adaptive_mm_lasso", "s_ridge"]
PENALISED = [name for name in FAMILY if "regression" not in name]


def estimator(name):
    """The estimator, with NumPy arrays in its Fit: arithmetic on those compiles nothing."""
    fit = functools.partial(getattr(jaxmm, name), **FAMILY[name])
    return lambda *args, **keywords: jax.device_get(fit(*args, **keywords))


def quietly(fit, *args, **keywords):
    """Fit without the warning, for tests that look at the status themselves."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxmm.FitWarning)
        return fit(*args, **keywords)


class Sample(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    beta: np.ndarray


def linear(shape=TALL, seed=0, noise=NOISE, outliers=0):
    """Normal columns, three of which matter. The first `outliers` responses are shifted by 20."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal(shape)
    beta = np.pad([3.0, -2.0, 1.5], (0, shape[1]))[: shape[1]]
    y = INTERCEPT + X @ beta + noise * rng.standard_normal(shape[0])
    y[:outliers] += 20
    return Sample(X, y, beta)


def spectra(shape=WIDE, seed=0):
    """Mixtures of five broad peaks, with neighbouring channels correlated above 0.999."""
    rng = np.random.default_rng(seed)
    n, p = shape
    peaks = np.exp(-(((np.linspace(0, 1, p) - np.linspace(0.1, 0.9, 5)[:, None]) / 0.2) ** 2))
    amounts = rng.uniform(size=(n, 5))
    y = 10 * amounts[:, 2] + 0.1 * rng.standard_normal(n)
    y[:4] += 10
    return amounts @ peaks + 1e-3 * rng.standard_normal(shape), y


def scans(n=64, seed=0, p=120, skewed=False, absent=0):
    """Six overlapping bands under scatter and a drifting baseline. y is the amount of the third.

    Its noise is 0.1, or if it is `skewed` a tenth of its size. In the first `absent` rows it is
    0, with a tenth of the noise.
    """
    rng, axis = np.random.default_rng(seed), np.linspace(0, 1, p)
    bands = np.exp(-(((axis - np.linspace(0.15, 0.85, 6)[:, None]) / 0.07) ** 2))
    amounts = rng.uniform(size=(n, 6))
    if skewed:
        amounts[:, 2] = 0.1 * np.exp(1.2 * rng.standard_normal(n))
    amounts[:absent, 2] = 0
    X = (amounts @ bands + 20 * axis**2) * rng.uniform(0.7, 1.3, (n, 1))
    X += rng.normal(1, 0.3, (n, 1)) + 2e-3 * rng.standard_normal((n, p))
    y = 10 * amounts[:, 2]
    noise = 0.1 * y if skewed else np.where(np.arange(n) < absent, 0.01, 0.1)
    return X, y + noise * rng.standard_normal(n)


def error(fit, sample):
    """The root mean square error of the fitted function on fresh standard normal rows."""
    slopes = np.asarray(fit.coef, float) - sample.beta
    return np.sqrt(np.sum(slopes**2) + (float(fit.intercept) - INTERCEPT) ** 2)
