"""What identifies a job: all that its fits depend on, and nothing of how it is run."""

import dataclasses
import hashlib
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core

import jaxmm
from jaxmm import _data
from jaxmm._many import keywords, program
from jaxmm._many.job import Arrays, Job
from jaxmm._options import Options

Fingerprint = dict[str, str]

_HASHED = "sha256:"


def with_code_digest(job: Job, shared: Arrays) -> Job:
    """Identify a function of the user's by its program, which holds all that it closes over.

    Its name or identity would let a compilation or a checkpoint outlive a change to a variable.
    """
    if job.call.is_ours:
        return job
    arrays = program.one_data_set(job, shared, int(job.data.lengths.max()))
    traced = jax.jit(lambda arrays: job.call(**arrays)).trace(arrays)
    text = np.array(traced.lower().as_text().encode())
    code = _digest([text, *_constants(traced.jaxpr)])
    return dataclasses.replace(job, call=dataclasses.replace(job.call, code=code))


def take_fingerprint(job: Job) -> Fingerprint:
    """One entry an argument, so that a mismatch can be named. This reads all the data."""
    data, call = job.data, job.call
    entries = {
        "estimator": call.name,
        "jaxmm version": jaxmm.__version__,
        "precision": data.dtype.name,
        "number of data sets": str(len(data)),
    }
    if call.code is not None:
        entries["the estimator's program"] = call.code
    # Leaving a keyword out is the same as passing its default.
    for name, value in (keywords.defaults(call) | call.keywords).items():
        entries |= _describe(name, value)
    entries |= {name: _digest([x]) for name, x in data.shared.items()}
    entries |= {name: _digest(stack) for name, stack in data.varying.items()}
    for name, value in job.shared_keywords.items():
        is_number = isinstance(value, np.ndarray) and value.ndim == 0
        entries[name] = _as_text(float(value)) if is_number else _digest(jax.tree.leaves(value))
    for name, value in job.varying_keywords.items():
        entries[name] = _digest(jax.tree.leaves(value)) + " each"
    return entries


def differences(found: Fingerprint, expected: Fingerprint) -> str:
    """The entries that differ, in words; empty if none does."""
    phrases = []
    for name in sorted(found.keys() | expected.keys()):
        there, here = found.get(name, "None"), expected.get(name, "None")
        if there != here:
            is_hashed = _HASHED in there + here
            phrases.append(name if is_hashed else f"{name} ({there} there, {here} here)")
    return ", ".join(phrases)


def _constants(jaxpr: Any) -> Iterator[np.ndarray]:
    """The arrays that a program closes over, which recent JAX keeps out of the lowered text."""
    operands = [*jaxpr.outvars, *(x for equation in jaxpr.eqns for x in equation.invars)]
    literals = [x.val for x in operands if isinstance(x, core.Literal)]
    for x in (*getattr(jaxpr, "consts", ()), *literals):
        is_key = isinstance(x, jax.Array) and jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)
        yield _data.on_host(jax.random.key_data(x) if is_key else x)
    for equation in jaxpr.eqns:
        for inner in core.jaxprs_in_params(equation.params):
            yield from _constants(inner)


def _describe(name: str, value: Any) -> Fingerprint:
    value = Options() if name == "options" and value is None else value
    if isinstance(value, Options):
        return {f"{name}.{field}": _as_text(x) for field, x in dataclasses.asdict(value).items()}
    # Any other object's repr may hold its address. What it does shows in the program's digest.
    return {name: _as_text(value)} if np.isscalar(value) else {}


def _as_text(value: Any) -> str:
    """The same for 1, 1.0 and np.float64(1)."""
    value = value.item() if isinstance(value, np.generic) else value
    return repr(int(value) if isinstance(value, float) and value.is_integer() else value)


def _digest(arrays: Iterable[np.ndarray]) -> str:
    digest = hashlib.sha256()
    for x in arrays:
        x = x.astype(str) if x.dtype == object else x
        digest.update(f"{x.dtype.str}{x.shape}".encode())
        digest.update(x.tobytes())
    return _HASHED + digest.hexdigest()
