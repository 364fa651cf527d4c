"""Data of the kinds that a laboratory has every day, which a robust fit can mistake for faults."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

TEST_ROWS = 400


class Case(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    X_test: np.ndarray
    y_test: np.ndarray
    samples: np.ndarray  # (n,): rows with one number are repeats, and -1 marks a bad row


CASES: dict[str, Callable[[np.random.Generator], Case]] = {}


def case(make):
    CASES[make.__name__] = make
    return make


def _split(X, y, n):
    return Case(X[:n].copy(), y[:n].copy(), X[n:], y[n:], np.arange(n))


def _response(rng, X, noise=0.6):
    """Four standardised columns matter."""
    return X[:, :4] / X[:, :4].std(axis=0) @ [1.2, -1, 0.8, 0.6] + noise * rng.normal(size=len(X))


def _normal(rng, n, p):
    X = rng.normal(size=(n + TEST_ROWS, p))
    return _split(X, _response(rng, X), n)


def _spectra(rng, n, p=60):
    """Five bands, of which the second is measured."""
    amounts = rng.uniform(0.2, 1, (n + TEST_ROWS, 5))
    bands = np.exp(-0.5 * ((np.linspace(0, 1, p) - np.linspace(0.15, 0.7, 5)[:, None]) / 0.07) ** 2)
    X = amounts @ bands + 0.004 * rng.normal(size=(len(amounts), p))
    return X, 5 * amounts[:, 1] + 0.08 * rng.normal(size=len(X))


def _repeated(data, samples):
    return data._replace(X=data.X[samples], y=data.y[samples], samples=samples)


# Columns that are constant but for rounding error.


@case
def normalised_to_a_peak(rng):
    """An internal standard peaks on one of two channels, which is then 1 to within rounding."""
    X, y = _spectra(rng, 60)
    X += 3 * np.exp(-0.5 * ((np.arange(60) - 53.488) / 2.5) ** 2)
    return _split(X * (1 / X.max(axis=1, keepdims=True)), y, 60)


@case
def baseline_removed(rng):
    """A sloping line is drawn under each spectrum, and touches it at its lowest channel."""
    X, y = _spectra(rng, 60)
    X[:, -1] -= 0.02
    line = rng.uniform(1, 3, (len(X), 1)) + rng.uniform(size=(len(X), 1)) * np.linspace(0, 1, 60)
    return _split((X + line) - (line + X.min(axis=1, keepdims=True)), y, 60)


@case
def closed_total(rng):
    """The last column is the sum of shares. A few new rows were recorded to three decimals."""
    parts = rng.uniform(1, 3, (60 + TEST_ROWS, 12))
    X = parts / parts.sum(axis=1, keepdims=True)
    X[-20:] = X[-20:].round(3)
    return _split(np.column_stack([X, X.sum(axis=1)]), _response(rng, X, 1.5), 60)


# Columns whose MAD is far below their standard deviation.


@case
def skewed_columns(rng):
    shapes = np.append(np.full(4, 3), rng.uniform(0.1, 1.5, 146))
    X = rng.gamma(shapes, size=(80 + TEST_ROWS, 150))
    return _split(X, _response(rng, X), 80)


@case
def sparse_counts(rng):
    rates = np.append(np.full(4, 4), rng.uniform(0.05, 1, 146))
    X = rng.poisson(rates * rng.gamma(2, 0.5, (80 + TEST_ROWS, 150))).astype(float)
    return _split(X, _response(rng, X), 80)


@case
def imputed_cells(rng):
    data = _normal(rng, 80, 150)
    for X in data.X, data.X_test:
        X[:, 4:][rng.random(X[:, 4:].shape) < rng.uniform(0.1, 0.48, 146)] = 0
    return data


@case
def skewed_with_bad_rows(rng):
    """A tenth of the rows have the columns that matter in another unit."""
    data = skewed_columns(rng)
    data.X[:8, :4] *= 20
    data.samples[:8] = -1
    return data


# Copies.


@case
def bootstrap(rng):
    return _repeated(_normal(rng, 80, 150), rng.integers(80, size=80))


@case
def replicate_scans(rng):
    """Two to four noisy scans of each sample, in no order, with one reference value."""
    samples = rng.permutation(np.repeat(np.arange(40), 2 + np.arange(40) % 3))
    data = _repeated(_normal(rng, 40, 150), samples)
    return data._replace(X=data.X + 0.3 * rng.normal(size=data.X.shape))


@case
def near_copies(rng):
    """The responses differ a little too."""
    data = _repeated(_normal(rng, 40, 150), np.arange(80) % 40)
    X, y = (x + 0.1 * rng.normal(size=x.shape) for x in data[:2])
    return data._replace(X=X, y=y)


@case
def factorial_design(rng):
    """Four factors and their interactions in 16 runs, each made four times. These are no copies."""
    factors = 1 - 2.0 * (np.arange(64 + TEST_ROWS)[:, None] >> np.arange(4) & 1)
    X = np.column_stack([factors, *(factors[:, :j] * factors[:, [j]] for j in (1, 2, 3))])
    return _split(X, X @ rng.normal(size=10) + 0.3 * rng.normal(size=len(X)), 64)


@case
def repeated_standard(rng):
    """A quarter of the rows are scans of one valid control sample."""
    X, y = _spectra(rng, 80)
    X[:20], y[:20] = X[0] + 0.004 * rng.normal(size=(20, 60)), y[0]
    return _split(X, y, 80)._replace(samples=np.maximum(np.arange(80), 19))


@case
def bad_cluster(rng):
    """A quarter of the rows are one point, off the centre in all columns, with a wrong response."""
    data = _normal(rng, 80, 150)
    data.X[:20] = 1.5 * data.X[0] + 0.15 * rng.normal(size=(20, 150))
    data.y[:20] = 1.5 * data.y[0] + 8 + 0.3 * rng.normal(size=20)
    data.samples[:20] = -1
    return data


# Rows in the order of time, or of y.


@case
def drift(rng):
    series = rng.normal(size=(80 + TEST_ROWS, 151))
    for t in range(1, len(series)):
        series[t] = 0.85 * series[t - 1] + np.sqrt(1 - 0.85**2) * series[t]
    return _split(series[:, 1:], _response(rng, series[:, 1:], 0) + 0.6 * series[:, 0], 80)


@case
def sorted_by_response(rng):
    """The rows are independent, so this is no drift."""
    data = _normal(rng, 80, 150)
    return _repeated(data, np.argsort(data.y))._replace(samples=rng.permutation(80))


# Responses with few values.


@case
def two_classes(rng):
    y = (rng.random(80 + TEST_ROWS) < 0.3) * 1.0
    X = rng.normal(size=(len(y), 40))
    X[:, :5] += 1.2 * y[:, None]
    return _split(X, y, 80)


@case
def ratings(rng):
    X = np.clip(np.round(3 + rng.normal(size=(80 + TEST_ROWS, 12))), 1, 5)
    y = 0.8 * X[:, 0] + 0.2 * X[:, 1] + 0.45 * rng.normal(size=len(X))
    return _split(X, np.clip(np.round(y), 1, 5), 80)


@case
def mislabelled_levels(rng):
    """Standards at five levels. A tenth bear the next level's label, and should be rejected."""
    X, _ = _spectra(rng, 60)
    y = np.arange(len(X)) % 5.0
    data = _split(X + 0.2 * y[:, None] * np.exp(-0.5 * ((np.arange(60) - 53) / 2.5) ** 2), y, 60)
    data.y[:6] = (data.y[:6] + 1) % 5
    data.samples[:6] = -1
    return data


# An instrument's low noise, and a wrong response that a wide fit could pass through.


@case
def low_noise(rng):
    X = rng.normal(size=(80 + TEST_ROWS, 150))
    return _split(X, _response(rng, X, 0.018), 80)


@case
def wrong_response(rng):
    """Thirty components matter, so that the fit has nearly a column for each row."""
    X = rng.normal(size=(50 + TEST_ROWS, 30)) @ rng.normal(size=(30, 120))
    data = _split(X + 0.1 * rng.normal(size=X.shape), X[:, :20].sum(axis=1) / 25, 50)
    data.y[0] += 0.6
    data.samples[0] = -1
    return data
