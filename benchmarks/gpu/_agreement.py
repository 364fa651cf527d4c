"""Each way of calling jaxmm on a device, against NumPy's programs on the CPU and against itself."""

import contextlib
import functools
import os
import unittest.mock
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxmm

from ..common import timing

CLOSE = 0.01  # the gap that rounding explains
CLOSE_ON_SPECTRA = 0.05  # where neighbouring channels all but tie
# Rounding can tip a near tie between two values of λ, so a few fits may differ by more.
MOST_SHARE = 0.1


class Answer(NamedTuple):
    values: np.ndarray  # (data sets, entries)
    unit: np.ndarray  # (data sets,), in which a gap between the values is measured
    status: np.ndarray
    whole: Any = None  # all that the call gave


class Trial(NamedTuple):
    found: Answer
    again: Answer  # from a second run on the device
    expected: Answer
    control: Answer | None = None  # the CPU's, after a change in the last digit of X


def bits(arrays: Any) -> list[bytes]:
    return [np.asarray(x).tobytes() for x in jax.tree.leaves(arrays)]


def judge(trial: Trial, close: float = CLOSE) -> dict:
    found, again, expected, control = trial

    def gaps_of(answer: Answer) -> np.ndarray:
        return np.median(np.abs(answer.values - expected.values), axis=1) / expected.unit

    gaps, other = gaps_of(found), int(np.sum(found.status != expected.status))
    far = int(np.sum(gaps >= close))
    tipped = None if control is None else int(np.sum(gaps_of(control) >= close))
    allowed = MOST_SHARE * len(gaps) + 2 * (tipped or 0)  # twice, since both counts are by chance
    agrees = far <= allowed and other <= MOST_SHARE * len(gaps) and np.isfinite(gaps).all()
    repeats = bits(found) == bits(again)
    return {
        "result": "ok" if agrees and repeats else "FAILED",
        "data_sets": len(gaps),
        "other_status": other,
        "close": close,
        "far": far,
        "far_by_rounding": tipped,
        "median_gap": float(np.median(gaps)),
        "largest_gap": float(gaps.max()),
        "repeats": repeats,
    }


@contextlib.contextmanager
def running_on(device, compiling: str):
    with jax.default_device(device), unittest.mock.patch.dict(os.environ, JAXMM_COMPILE=compiling):
        yield


def with_numpy():
    return running_on(jax.devices("cpu")[0], "never")


def trial(device, call: Callable[[], Answer], *references: Callable[[], Answer]) -> Trial:
    """The `references` are for the CPU. By default that makes the same `call`."""
    with running_on(device, "always"):
        found = call(), call()
    with with_numpy():
        return Trial(*found, *(reference() for reference in references or [call]))


def controlled(device, answer: Callable[[np.ndarray], Answer], X: np.ndarray) -> Trial:
    nudged = np.nextafter(np.float32(X), np.inf).astype(X.dtype)  # the last digit that a fit sees
    return trial(device, *(functools.partial(answer, x) for x in (X, X, nudged)))


def predictions(fits, X: np.ndarray) -> Answer:
    fits = jax.device_get(fits)
    return Answer(fits.predict(X), fits.scale, fits.status, fits)


def stacked(results: list):
    return jax.tree.map(lambda *x: np.stack(x), *results)


def one_by_one(name: str, X, y, **keywords) -> Answer:
    fits = [getattr(jaxmm, name)(*data, **keywords) for data in zip(X, y, strict=True)]
    return predictions(stacked(fits), X)


def single_calls(device, X, y, name: str = "mm_lasso", **keywords) -> Trial:
    return trial(device, functools.partial(one_by_one, name, X, y, **keywords))


def on_spectra(device, X, y, name: str) -> Trial:
    return controlled(device, lambda X: one_by_one(name, X, y), X)


def under_vmap(device, X, y) -> Trial:
    batched = jax.jit(jax.vmap(jaxmm.mm_lasso))
    return trial(
        device, lambda: predictions(batched(X, y), X), lambda: one_by_one("mm_lasso", X, y)
    )


def in_chunks(device, X, y, name: str) -> Trial:
    def answer(X: np.ndarray) -> Answer:
        return predictions(jaxmm.fit_many(getattr(jaxmm, name), X, y, progress=False), X)

    return controlled(device, answer, X)


def in_two_processes(device, X, y) -> Trial:
    """Each compiles for itself, so a compiler that picks kernels by timing them would show."""
    with unittest.mock.patch.dict(os.environ, JAXMM_CACHE="off"), timing.new_process() as other:
        again = other.submit(_elsewhere, device.platform, X, y)
        return single_calls(device, X, y)._replace(again=again.result())


def _elsewhere(platform: str, X, y) -> Answer:
    with running_on(jax.devices(platform)[0], "always"):
        return one_by_one("mm_lasso", X, y)


def with_groups(device, X, y) -> Trial:
    """Scattered groups of unequal sizes, of which some span several blocks of the sum."""
    labels = np.random.default_rng(0).geometric(0.2, X.shape[2])
    return single_calls(device, X, y, "mm_group_lasso", column_groups=labels)


def with_weights(device, X, y) -> Trial:
    weights, noise = np.random.default_rng(0).uniform(0.5, 2, (2, y.shape[1]))
    return single_calls(device, X, y, sample_weight=weights, noise=noise)


def in_float64(device, X, y) -> Trial:
    with jax.enable_x64(True):
        result = single_calls(device, np.float64(X), np.float64(y))
    if result.found.unit.dtype != np.float64:
        raise TypeError(f"the fit came back in {result.found.unit.dtype}")
    return result


def gradients(device, X, y) -> Trial:
    """Of the scale of the residuals, along λ and along a change in y, against differences."""
    step, change = 1e-5, np.float32(np.random.default_rng(0).standard_normal(y.shape[1]))
    with with_numpy():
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

    exact = jax.jit(jax.grad(loss))
    return trial(device, lambda: answer(exact), lambda: answer(differences))


def cleaning(device, X, _) -> Trial:
    """The cells that stand in for spikes and gaps, and the number of flags as a status."""
    X, rng = X.copy(), np.random.default_rng(0)
    spoilt = rng.random(X.shape[1:]) < 0.01
    X[:, spoilt] = rng.choice([np.nan, 50], spoilt.sum())

    def answer() -> Answer:
        cleaned = stacked([jaxmm.clean_cells(x) for x in X])
        return Answer(cleaned.values[:, spoilt], np.ones(len(X)), cleaned.flagged.sum(axis=(1, 2)))

    return trial(device, answer)
