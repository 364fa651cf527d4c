"""Small data sets on which a robust search easily ends in the wrong minimum."""

import functools
from collections.abc import Callable

import numpy as np

from . import faults
from .ordinary import TEST_ROWS, Case


def from_faults(design: faults.Design, kind: str, share: float, rng) -> Case:
    X, y, good, X_test, y_test = faults.draw(design, kind, share, rng)
    return Case(X, y, X_test, y_test, np.where(good, np.arange(len(y)), -1))


def _all_good(X, y):
    n = len(y) - TEST_ROWS
    return Case(X[:n].copy(), y[:n].copy(), X[n:], y[n:], np.arange(n))


def _three_terms(rng, n=60, p=10):
    X = rng.normal(size=(n + TEST_ROWS, p))
    return X, 3 * X[:, 0] - 2 * X[:, 1] + 1.5 * X[:, 2] + rng.normal(0, 0.5, len(X))


def _every(period, times, size):
    return np.arange(size) % period < times


def _bands(rng, analyte):
    """Spectra of 100 channels, in which the analyte's band overlaps those of three others."""
    amounts = np.column_stack([analyte, rng.uniform(size=(len(analyte), 3))])
    bands = np.exp(-np.square(np.arange(100) - np.c_[[42, 25, 58, 75]]) / 162)
    return _all_good(amounts @ bands + rng.normal(0, 0.01, (len(analyte), 100)), analyte)


def _with_stray_light(data, share):
    X, X_test = (-np.log10(10 ** (-0.4 * x) + share) for x in (data.X, data.X_test))
    return data._replace(X=X, X_test=X_test)


# A minority that is extreme, and valid.


def strong_dummy(rng):
    X, y = _three_terms(rng)
    X[:, 5] = _every(5, 1, len(X))
    return _all_good(X, y + 100 * X[:, 5])


def one_hot_factor(rng):
    X, y = _three_terms(rng, p=3)
    levels = np.arange(len(X)) % 8
    return _all_good(np.c_[X, levels[:, None] == np.arange(8)], y + rng.normal(0, 20, 8)[levels])


def peak_over_baseline(rng):
    X, y = _three_terms(rng)
    X[:, 5] = np.where(_every(10, 3, len(X)), rng.uniform(1, 3, len(X)), 1e-4 * X[:, 5])
    return _all_good(X, y + 2 * X[:, 5])


def mostly_blanks(rng):
    amounts = rng.uniform(size=40 + TEST_ROWS)
    return _bands(rng, np.where(_every(5, 3, len(amounts)), amounts / 100, 0.2 + 0.8 * amounts))


def bent_high_end(rng):
    """A sixth of the samples are concentrated, and stray light bends their absorbances."""
    amounts = rng.uniform(size=70 + TEST_ROWS)
    data = _bands(rng, np.where(_every(6, 1, len(amounts)), 1.5 + 4 * amounts, 0.4 * amounts))
    return _with_stray_light(data, 0.02)


def detection_limit(rng):
    """Two thirds of the responses are reported as the limit."""
    data = _bands(rng, rng.uniform(size=60 + TEST_ROWS))
    return data._replace(y=np.maximum(data.y, 2 / 3), y_test=np.maximum(data.y_test, 2 / 3))


# Rows that are far out in X alone.


def heavy_tailed_columns(rng):
    data = _all_good(*_three_terms(rng, 40, 100))
    data.X[:, -20:] = rng.standard_cauchy((40, 20))
    return data


def spikes(rng):
    data = _bands(rng, rng.uniform(size=40 + TEST_ROWS))
    data.X[np.arange(14), rng.integers(100, size=14)] += 500
    data.samples[:14] = -1
    return data


# Bad leverage points that are too far apart to pass for copies.


def loose_cluster(rng):
    data = _all_good(*_three_terms(rng, 60, 8))
    data.X[:9] = 0.8 * data.X[:9] + 6 * np.eye(8)[0]
    data.y[:9] = data.X[:9, :3] @ [3.8, -2, 1.5] + rng.normal(0, 0.5, 9)
    data.samples[:9] = -1
    return data


def odd_spectrum(rng):
    """A sample of another kind, with a wrong response that a wide fit can pass through."""
    data = _bands(rng, rng.uniform(size=50 + TEST_ROWS))
    data.y[:] += rng.normal(0, 0.03, 50)
    data.X[0] += rng.normal(size=100)
    data.y[0] += 1.5
    data.samples[0] = -1
    return data


def one_wrong_level(rng):
    """Rows of another kind, which all got about the same response whatever they hold."""
    data = _all_good(*_three_terms(rng, 100, 20))
    data.X[:15] += rng.normal(0, 1.5, 20)
    data.y[:15] = 20 + rng.normal(0, 2, 15)
    data.samples[:15] = -1
    return data


def offset_high_end(rng):
    """The highest responses are all too high, and the bend makes near misses of some others."""
    data = _bands(rng, 3 * rng.uniform(size=100 + TEST_ROWS) ** 2)
    highest = np.argsort(data.y)[-15:]
    data.y[highest] += 3
    data.samples[highest] = -1
    return _with_stray_light(data, 0.1)


def many_small_effects(rng):
    """No sparse start can find the good rows."""
    X, slopes = rng.normal(size=(200 + TEST_ROWS, 40)), rng.choice([-1, 1], 40)
    data = _all_good(X, X @ slopes + rng.normal(size=len(X)))
    data.X[:30] += rng.normal(0, 0.5, 40)
    data.y[:30] = data.X[:30] @ slopes + 12 + rng.normal(size=30)
    data.samples[:30] = -1
    return data


_QUIET, _NOISY = (faults.Design(100, 200, 5, noise) for noise in (0.007, 0.17))
_BAD_ROWS = [
    (_QUIET, "other model", 0.2),
    (_NOISY, "other model", 0.2),
    (_QUIET, "biased batch", 0.2),
    (_QUIET, "lost", 0.2),
    (_QUIET, "swapped", 0.3),
    (_NOISY, "shifted", 0.4),
]
_VALID = strong_dummy, one_hot_factor, peak_over_baseline, mostly_blanks
_OTHERS = bent_high_end, detection_limit, heavy_tailed_columns, spikes
_CLUSTERS = loose_cluster, odd_spectrum, one_wrong_level, offset_high_end
CASES: dict[str, Callable[[np.random.Generator], Case]] = {
    f"{kind}, {share:.0%}" + ", noisy" * (design is _NOISY): functools.partial(
        from_faults, design, kind, share
    )
    for design, kind, share in _BAD_ROWS
} | {make.__name__: make for make in (*_VALID, *_OTHERS, *_CLUSTERS, many_small_effects)}
