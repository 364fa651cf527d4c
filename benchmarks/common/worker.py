"""One Python contender on one data set, in a process of its own; see `contenders.run`."""

import json
import sys
import time

import numpy as np

from . import controls, timing


def time_lasso(X: np.ndarray, y: np.ndarray) -> dict:
    import sklearn.linear_model

    print("ready", flush=True)
    start = time.perf_counter()
    coef = controls.lasso(X, y, grid=100)
    return {
        "first": time.perf_counter() - start,
        "warm": timing.median_seconds(lambda: controls.lasso(X, y, grid=100), least=1),
        "coef": coef.tolist(),
        "platform": f"scikit-learn {sklearn.__version__} on {timing.processor()}",
    }


def time_jaxmm(name: str, X: np.ndarray, y: np.ndarray) -> dict:
    start = time.perf_counter()
    import jax

    import jaxmm

    imports = time.perf_counter() - start
    X, y = np.float32(X), np.float32(y)

    def call():
        return jax.block_until_ready(getattr(jaxmm, name)(X, y))

    print("ready", flush=True)
    start = time.perf_counter()
    fit = call()
    return {
        "first": time.perf_counter() - start,
        "warm": timing.median_seconds(call, least=3 if X.size < 100_000 else 1),
        "imports": imports,
        "coef": np.append(fit.intercept, fit.coef).tolist(),
        "status": int(fit.status),
        "device_bytes": (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use"),
        "platform": timing.jax_platform(),
    }


def main() -> None:
    timing.always_compile()
    name, path, n, p = sys.argv[1:]
    table = np.fromfile(path).reshape(int(n), int(p) + 1)
    X, y = np.ascontiguousarray(table[:, 1:]), table[:, 0].copy()
    print(json.dumps(time_lasso(X, y) if name == "LassoCV" else time_jaxmm(name, X, y)))


if __name__ == "__main__":
    main()
