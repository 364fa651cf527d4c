"""Traces every way through the engine while jaxtyping checks the shapes in its signatures.

The hook must be there before jaxmm is imported, so this file also runs as a script of its own.
"""

import functools
import subprocess
import sys

import pytest

from tests import ROOT

N, P = 44, 9
PURE = ["columns", "driver", "krylov", "members", "samples", "stack", "trust"]
ALL_BY_ROW = {"sample_weight": [1.0] * N, "noise": [1.0] * N, "groups": list(range(N))}
GIVEN = {"lam": 1.0, "init": (0.0, [0.0] * P)}
# The estimator, its keywords, its options, and any other shape of X.
CALLS = [
    ("mm_lasso", ALL_BY_ROW | {"positive": True, "rule": "1se"}, {}),
    ("mm_lasso", {"lam": [2.0, 1.0], "scale": 1.0, "repeats": 2}, {"n_lams": 3}),
    ("mm_lasso", GIVEN | {"scale": 1.0}, {"rank_by": "objective"}),
    ("mm_lasso", {}, {"scale_from": "s_ridge", "grid": "linear", "cv_loss": "tau"}),
    ("mm_lasso", {}, {}, (300, 4000)),
    ("mm_lasso", {}, {}, (3000, 5)),
    ("adaptive_mm_bridge", {"q": 0.5, "lam": 1.0}, {}),
    ("adaptive_mm_bridge", {"q": 1.5, "rule": "bic"}, {}),
    ("mm_group_lasso", {"column_groups": 3}, {}, (20, 30)),
    ("s_elastic_net", {"l1_ratio": 0.5}, {}),
    ("s_ridge", {}, {}),
    ("sparse_lts", {}, {}),
    ("mm_regression", {}, {}),
    ("calibrate", {"sample_weight": [1.0] * N}, {}, (N, 70)),
]


def checked(function):
    """JAX rebuilds pytrees around placeholders, so their constructors are left unchecked."""
    import beartype

    check = beartype.beartype(conf=beartype.BeartypeConf(is_pep484_tower=True))
    return function if function.__name__ == "__init__" else check(function)


def trace(calls):
    import jax
    import jaxtyping

    with jaxtyping.install_import_hook(
        ["jaxmm._core", "jaxmm._engine", *(f"jaxmm._calibration.{x}" for x in PURE)],
        "__main__.checked",
    ):
        import jaxmm
        from jaxmm._core import rows

    with pytest.raises(jaxtyping.TypeCheckError):
        rows.leading(jax.numpy.arange(3), jax.numpy.ones(1, bool))
    for name, keywords, options, *shape in calls:
        n, p = shape[0] if shape else (N, P)
        fit = functools.partial(getattr(jaxmm, name), options=jaxmm.Options(**options), **keywords)
        jax.eval_shape(fit, *(jax.ShapeDtypeStruct(x, "float32") for x in ((n, p), (n,))))


@pytest.mark.slow
def test_every_signature_holds():
    command = [sys.executable, "-B", "-m", "tests.engine.test_shapes"]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr[-3000:]


if __name__ == "__main__":
    trace(CALLS)
