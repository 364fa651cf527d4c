"""What identifies a job: all that its fits depend on, and nothing of how it is run."""

import dataclasses
import hashlib
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

import jaxmm
from jaxmm._many import keywords, program
from jaxmm._many.job import Arrays, Job
from jaxmm._options import Options

Fingerprint = dict[str, str]

_HASHED = "sha256:"


def take_fingerprint(job: Job, shared: Arrays) -> Fingerprint:
    """One entry an argument, so that a mismatch can be named. This reads all the data."""
    data, call = job.data, job.call
    entries = {
        "estimator": call.name,
        "jaxmm version": jaxmm.__version__,
        "precision": data.dtype.name,
        "number of data sets": str(len(data)),
    }
    if call.is_ours:  # leaving a keyword out is the same as passing its default
        for name, value in (keywords.defaults(call) | call.keywords).items():
            entries |= _describe(name, value)
    else:
        entries["estimator's code"] = _digest_code(job, shared)
    entries |= {name: _digest([x]) for name, x in data.shared.items()}
    entries |= {name: _digest(stack) for name, stack in data.varying.items()}
    for name, value in job.shared_keywords.items():
        is_number = isinstance(value, np.ndarray) and value.ndim == 0
        entries[name] = repr(float(value)) if is_number else _digest(jax.tree.leaves(value))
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


def _describe(name: str, value: Any) -> Fingerprint:
    if name == "options":
        fields = dataclasses.asdict(value or Options())
        return {f"options.{field}": _as_text(x) for field, x in fields.items()}
    return {name: _as_text(value)}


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


def _digest_code(job: Job, shared: Arrays) -> str:
    """A function's name says little. Its lowered program also holds what it closes over."""
    arrays = program.one_data_set(job, shared, int(job.data.lengths.max()))
    text = jax.jit(lambda arrays: job.call(**arrays)).lower(arrays).as_text()
    return _HASHED + hashlib.sha256(text.encode()).hexdigest()
