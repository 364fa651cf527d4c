"""The ways of calling jaxmm that `check` tries, each against NumPy's programs on the CPU.

A case gives the answer of the device and the reference, with one row for each data set. It may add
a control: the reference after a change in the last digit of X, which shows what rounding does.
"""

import contextlib
import functools
import os
import unittest.mock
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

import jaxmm

FAMILY = "mm_lasso", "adaptive_mm_lasso", "s_ridge", "sparse_lts"
SINGLE_CALLS = 10
CLOSE_ON_SPECTRA = 0.05  # where neighbouring channels all but tie


class Answer(NamedTuple):
    values: np.ndarray  # (data sets, entries)
    unit: np.ndarray  # (data sets,), in which a gap between the values is measured
    status: np.ndarray


class Case(NamedTuple):
    run: Callable[[], tuple[Answer, ...]]
    close: float = 0.01  # the gap that rounding explains


@contextlib.contextmanager
def running_on(device, compiling: str):
    with jax.default_device(device), unittest.mock.patch.dict(os.environ, JAXMM_COMPILE=compiling):
        yield


def both(device, call: Callable[[], Answer], reference: Callable[[], Answer] | None = None):
    with running_on(device, "always"):
        found = call()
    with running_on(jax.devices("cpu")[0], "never"):
        return found, (reference or call)()


def predictions(fits, X: np.ndarray) -> Answer:
    fits = jax.device_get(fits)
    return Answer(fits.predict(X), fits.scale, fits.status)


def stacked(results: list):
    return jax.tree.map(lambda *x: np.stack(x), *results)


def one_by_one(estimator, X, y, **keywords) -> Answer:
    return predictions(stacked([estimator(*x, **keywords) for x in zip(X, y, strict=True)]), X)


def single_calls(device, estimator, X, y, **keywords):
    few = X[:SINGLE_CALLS], y[:SINGLE_CALLS]
    return both(device, functools.partial(one_by_one, estimator, *few, **keywords))


def under_vmap(device, X, y):
    return both(
        device,
        lambda: predictions(jax.jit(jax.vmap(jaxmm.mm_lasso))(X, y), X),
        lambda: one_by_one(jaxmm.mm_lasso, X, y),
    )


def in_chunks(device, name: str, X, y):
    def answer(X: np.ndarray) -> Answer:
        return predictions(jaxmm.fit_many(getattr(jaxmm, name), X, y, progress=False), X)

    with running_on(jax.devices("cpu")[0], "never"):
        control = answer(np.nextafter(X, np.inf))
    return *both(device, functools.partial(answer, X)), control


def with_weights(device, X, y):
    weights, noise = np.random.default_rng(0).uniform(0.5, 2, (2, y.shape[1]))
    return single_calls(device, jaxmm.mm_lasso, X, y, sample_weight=weights, noise=noise)


def in_float64(device, X, y):
    with jax.enable_x64(True):
        found, expected = single_calls(device, jaxmm.mm_lasso, np.float64(X), np.float64(y))
    if found.unit.dtype != np.float64:
        raise TypeError(f"the fit came back in {found.unit.dtype}")
    return found, expected


def gradients(device, X, y):
    """Of the scale of the residuals, along λ and along a change in y, against differences."""
    X, y, step = X[:SINGLE_CALLS], y[:SINGLE_CALLS], 1e-5
    change = np.float32(np.random.default_rng(0).standard_normal(y.shape[1]))
    with running_on(jax.devices("cpu")[0], "never"):
        tuned = [jax.device_get(jaxmm.mm_lasso(*data)) for data in zip(X, y, strict=True)]

    def loss(move, X, y, fit):
        given = {"scale": fit.scale, "init": (fit.intercept, fit.coef)}
        moved = jaxmm.mm_lasso(X, y + move[1] * change, lam=fit.lam * (1 + move[0]), **given)
        return jaxmm.m_scale(y - moved.predict(X))

    @jax.enable_x64(True)
    def differences(_, X, y, fit):
        at = functools.partial(loss, X=np.float64(X), y=np.float64(y), fit=fit)
        return np.array([float(at(x)) - float(at(-x)) for x in step * np.eye(2)]) / (2 * step)

    def answer(derivative) -> Answer:
        slopes = [derivative(np.zeros(2, np.float32), *x) for x in zip(X, y, tuned, strict=True)]
        return Answer(np.array(slopes), np.linalg.norm(slopes, axis=1), np.zeros(len(y)))

    return both(device, lambda: answer(jax.jit(jax.grad(loss))), lambda: answer(differences))


def cleaning(device, X):
    """The cells that stand in for spikes and gaps, and the number of flags as a status."""
    X, rng = X[:SINGLE_CALLS].copy(), np.random.default_rng(0)
    spoilt = rng.random(X.shape[1:]) < 0.01
    X[:, spoilt] = rng.choice([np.nan, 50], spoilt.sum())

    def answer() -> Answer:
        cleaned = stacked([jaxmm.clean_cells(x) for x in X])
        return Answer(cleaned.values[:, spoilt], np.ones(len(X)), cleaned.flagged.sum(axis=(1, 2)))

    return both(device, answer)


def fermentation() -> tuple[np.ndarray, np.ndarray]:
    """Infrared spectra and their xylose, of Cabaneros Lopez and others, as chemotools ships them.

    Each data set has another scan of each of the samples.
    """
    from chemotools.datasets import load_fermentation_test

    online, hplc = load_fermentation_test()
    hours = np.linspace(0, hplc["time"].max(), len(online))
    nearest = np.argsort(np.abs(hours - hplc["time"].to_numpy()[:, None]))[:, :SINGLE_CALLS]
    X = online.loc[:, 950:1550].to_numpy()[nearest.T]
    return X, np.tile(hplc["xylose"].to_numpy(), (len(X), 1))


def on_spectra(device, estimator):
    return single_calls(device, estimator, *fermentation())


def cases(device, X: np.ndarray, y: np.ndarray, estimators: list[str]) -> dict[str, Case]:
    def case(run, *arguments, **limit) -> Case:
        return Case(functools.partial(run, device, *arguments), **limit)

    return {
        "mm_lasso": case(single_calls, jaxmm.mm_lasso, X, y),
        "vmap": case(under_vmap, X, y),
        "grad": case(gradients, X, y),
        "weights": case(with_weights, X, y),
        "float64": case(in_float64, X, y),
        "clean_cells": case(cleaning, X),
        "spectra: mm_lasso": case(on_spectra, jaxmm.mm_lasso, close=CLOSE_ON_SPECTRA),
        "spectra: calibrate": case(on_spectra, jaxmm.calibrate, close=CLOSE_ON_SPECTRA),
        **{f"fit_many: {name}": case(in_chunks, name, X, y) for name in estimators},
    }
