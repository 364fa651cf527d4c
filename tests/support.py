"""What the tests of `fit_many` share, and the processes that they start."""

import contextlib
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxmm
from jaxmm._many import planning
from jaxmm._results.fit import Anchor
from jaxmm._run import cache
from tests import ROOT

N, P = 30, 5  # the one shape that the real estimators compile for
BETA = np.array([3.0, 0.0, -2.0, 0.0, 0.0])


def draw(count, n=N, seed=0, dtype=np.float32):
    """Stacks X and y, with two outliers in each data set."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((count, n, P))
    y = X @ BETA + 0.5 * rng.standard_normal((count, n))
    y[:, :2] += 20
    return X.astype(dtype), y.astype(dtype)


def screen(X, y, *, lam=0.0, mask=None, key=None):
    """Thresholded mean products: an estimator that compiles at once, to test the machinery."""
    mask = jnp.ones(len(y), bool) if mask is None else mask
    X, y = jnp.where(mask[:, None], X, 0), jnp.where(mask, y, 0)
    products = (X * y[:, None]).sum(axis=0) / jnp.maximum(mask.sum(), 1)
    coef = jnp.where(jnp.abs(products) > lam, products, 0)
    zero, lam = jnp.zeros((), X.dtype), jnp.asarray(lam, X.dtype)
    return jaxmm.Fit(
        coef=coef,
        intercept=zero,
        scale=zero + (1 if key is None else jax.random.uniform(key)),
        lam=lam,
        residuals=y - (X * coef).sum(axis=1),
        weights=mask.astype(X.dtype),
        outliers=jnp.zeros_like(mask),
        mask=mask,
        status=jnp.where(jnp.isfinite(products).all(), 0, int(jaxmm.Status.NONFINITE_DATA)),
        n_iter=jnp.int32(len(y)),  # shows the length that the data set was padded to
        path=jaxmm.Path(lam[None], coef[None], zero[None], None, None),
        column_scales=jnp.ones_like(coef),
        c1=None,
        standard_errors=None,
        intercept_error=None,
        pilot=None,
        anchor=Anchor(jnp.zeros((3, len(coef)), X.dtype), jnp.zeros(3, X.dtype)),
        estimator="screen",
    )


def mean_products(Xs, ys):
    return np.array([np.float64(X).T @ y / len(y) for X, y in zip(Xs, ys, strict=True)])


def pick(fits, index):
    return jax.tree.map(lambda x: x[index], fits)


def assert_identical(a, b):
    assert jax.tree.structure(a) == jax.tree.structure(b)
    for (path, x), y in zip(jax.tree.leaves_with_path(a), jax.tree.leaves(b), strict=True):
        x, y = np.asarray(x), np.asarray(y)
        assert (x.dtype, x.shape, x.tobytes()) == (y.dtype, y.shape, y.tobytes()), path


def assert_same_fit(a, b):
    """Equal but for rounding, which another program may do in another order."""
    for name in ("status", "mask", "outliers"):
        np.testing.assert_array_equal(getattr(a, name), getattr(b, name), err_msg=name)
    np.testing.assert_array_equal(a.coef == 0, b.coef == 0)
    for name in ("coef", "intercept", "scale", "lam", "residuals", "weights"):
        x, y = getattr(a, name), getattr(b, name)
        np.testing.assert_allclose(x, y, rtol=1e-3, atol=1e-3, err_msg=name)


def record_chunks(monkeypatch):
    """A list that collects each chunk that is launched: (devices, size) indices, -1 a filler."""
    chunks, deal = [], planning.deal

    def recording(*arguments):
        for chunk in deal(*arguments):
            chunks.append(chunk)
            yield chunk

    monkeypatch.setattr(planning, "deal", recording)
    return chunks


@contextlib.contextmanager
def compilations():
    """A list that collects the name of each program, however small, that goes to the compiler."""
    names = []

    def listen(event, seconds, fun_name=None, **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@contextlib.contextmanager
def new_programs():
    """The same, and afterwards one more entry for each of our programs that was not in memory."""
    finders = cache._compiled, cache._translated
    before = sum(find.cache_info().misses for find in finders)
    with compilations() as names:
        yield names
    names += ["ours"] * (sum(find.cache_info().misses for find in finders) - before)


def launched(chunks):
    return sorted(int(i) for chunk in chunks for i in chunk.ravel() if i >= 0)


def start_python(code, *arguments, **options):
    root = ROOT
    path = os.pathsep.join(filter(None, [str(root), os.environ.get("PYTHONPATH")]))
    return subprocess.Popen(
        [sys.executable, "-c", code, *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": path},
        **options,
    )
