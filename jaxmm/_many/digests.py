"""SHA-256 digests of data and of programs, which are the same on every machine."""

import hashlib
import re
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jax.extend import core, linear_util

from jaxmm._inputs.arrays import on_host
from jaxmm._inputs.folds import label_codes

DIGEST_PREFIX = "sha256:"
_ADDRESS = re.compile(r" at 0x\w+")  # which differs in each process
# These say where a program runs, or hold code that only a later transformation calls.
_LEFT_OUT = (
    jax.Device,
    jax.sharding.Sharding,
    jax.sharding.Mesh,
    jax.sharding.AbstractMesh,
    linear_util.WrappedFun,
)


def digest_arrays(arrays: Iterable[np.ndarray]) -> str:
    digest = hashlib.sha256()
    for x in arrays:
        x = label_codes(x.ravel(), np.ones(x.size, bool)) if x.dtype == object else x
        digest.update(f"{x.dtype.str}{x.shape}".encode())
        digest.update(x.tobytes())
    return DIGEST_PREFIX + digest.hexdigest()


def digest_program(jaxpr: Any) -> str:
    """Of each operation, and each array that it closes over.

    A lowered program would not do, since it holds the branches and kernels of one platform alone.
    """
    seen: dict[int, str] = {}

    def of_jaxpr(jaxpr: Any) -> str:
        inner = getattr(jaxpr, "jaxpr", jaxpr)
        numbers: dict[Any, int] = {}

        def name(x: Any) -> str:
            if isinstance(x, core.Literal):
                return _of_constant(x.val)
            return f"{numbers.setdefault(x, len(numbers))}:{x.aval.str_short()}"

        lines = [*map(_of_constant, getattr(jaxpr, "consts", ()))]
        lines += map(name, [*inner.constvars, *inner.invars])
        for equation in inner.eqns:
            lines += [equation.primitive.name, describe(sorted(equation.params.items()))]
            lines += map(name, [*equation.invars, *equation.outvars])
        lines += map(name, inner.outvars)
        return DIGEST_PREFIX + hashlib.sha256("\n".join(lines).encode()).hexdigest()

    def describe(x: Any) -> str:
        if isinstance(x, core.Jaxpr | core.ClosedJaxpr):
            if id(x) not in seen:
                seen[id(x)] = of_jaxpr(x)
            return seen[id(x)]
        if isinstance(x, np.ndarray | jax.Array):
            return _of_constant(x)
        if isinstance(x, tuple | list):
            return f"({', '.join(map(describe, x))})"
        if isinstance(x, set | frozenset):
            return repr(sorted(map(describe, x)))
        return "" if isinstance(x, _LEFT_OUT) else _ADDRESS.sub("", repr(x))

    return describe(jaxpr)


def _of_constant(x: Any) -> str:
    is_key = isinstance(x, jax.Array) and jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)
    return digest_arrays([on_host(jax.random.key_data(x) if is_key else x)])
