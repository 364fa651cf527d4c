"""What identifies a job: all that its fits depend on, and nothing of how it is run."""

import dataclasses
import hashlib
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core

import jaxmm
from jaxmm._inputs.arrays import on_host
from jaxmm._inputs.folds import label_text
from jaxmm._many import keywords, program
from jaxmm._many.job import Arrays, Job
from jaxmm._records.options import Options
from jaxmm._records.pretreatment import Pretreatment

Entries = dict[str, str]

_HASHED = "sha256:"
_VERSION, _PROGRAM = "jaxmm version", "the estimator's program"
# jaxmm 0.1 did not record which of its entries were defaults.
_FIRST_DEFAULTS = {
    "folds": "5",
    "repeats": "1",
    "rule": "'min'",
    "standardize": "True",
    "fit_intercept": "True",
    "options.scale_from": "'out_of_fold'",
    "options.grid": "'geometric'",
    "options.n_lams": "16",
    "options.cv_loss": "'bisquare'",
    "options.breakdown": "0.5",
    "options.outlier_cutoff": "3",
    "options.sentinel_cutoff": "1000",
    "options.exchange": "True",
    "options.n_starts": "500",
    "options.path_tolerance": "0.02",
    "options.tolerance": "1e-10",
    "options.max_passes": "12",
    "options.max_steps": "2000",
    "options.max_newton_steps": "1000",
}


@dataclasses.dataclass(frozen=True)
class Fingerprint:
    """One entry an argument, so that a mismatch can be named, and what each is by default."""

    entries: Entries
    defaults: Entries

    @classmethod
    def from_header(cls, header: dict[str, Any]) -> "Fingerprint":
        return cls(header["job"], header.get("defaults", _FIRST_DEFAULTS))

    def as_header(self) -> dict[str, Any]:
        return {"job": self.entries, "defaults": self.defaults}

    @property
    def version(self) -> str:
        return self.entries[_VERSION]

    @property
    def has_program(self) -> bool:
        return _PROGRAM in self.entries

    @property
    def chosen(self) -> Entries:
        """The entries that the caller chose, which a new keyword or release leaves as they are."""
        items = self.entries.items()
        return {k: x for k, x in items if k != _VERSION and x != self.defaults.get(k)}

    def differences_from(self, saved: "Fingerprint") -> str:
        """What makes `saved` another job, in words; empty if it is this one."""
        names = self.chosen.keys() | saved.chosen.keys()
        if saved.version != self.version:  # the user's program holds ours, which has changed
            names -= {_PROGRAM}
        there, here = ({k: f.entries[k] for k in names & f.entries.keys()} for f in (saved, self))
        return differences(there, here)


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
    """This reads all the data."""
    data, call = job.data, job.call
    entries = {
        "estimator": call.name,
        _VERSION: jaxmm.__version__,
        "precision": data.dtype.name,
        "number of data sets": str(len(data)),
    }
    if call.code is not None:
        entries[_PROGRAM] = call.code
    # Leaving a keyword out is the same as passing its default.
    defaults = keywords.defaults(call.estimator)
    entries |= _describe(defaults | call.keywords)
    entries |= {name: _digest([x]) for name, x in data.shared.items() if name not in job.implied}
    entries |= {name: _digest(stack) for name, stack in data.varying.items()}
    for name, value in job.shared_keywords.items():
        is_number = isinstance(value, np.ndarray) and value.ndim == 0
        entries[name] = _as_text(float(value)) if is_number else _digest(jax.tree.leaves(value))
    for name, value in job.varying_keywords.items():
        entries[name] = _digest(jax.tree.leaves(value)) + " each"
    return Fingerprint(entries, _describe({"options": None} | defaults))


def differences(found: Entries, expected: Entries) -> str:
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
        yield on_host(jax.random.key_data(x) if is_key else x)
    for equation in jaxpr.eqns:
        for inner in core.jaxprs_in_params(equation.params):
            yield from _constants(inner)


def _describe(values: dict[str, Any]) -> Entries:
    entries: Entries = {}
    for name, value in values.items():
        value = Options() if name == "options" and value is None else value
        if isinstance(value, Options):
            entries |= {f"{name}.{k}": _as_text(x) for k, x in dataclasses.asdict(value).items()}
        elif isinstance(value, tuple) and value and isinstance(value[0], Pretreatment):
            entries[name] = "; ".join(map(str, value))
        # Any other object's repr may hold its address. What it does shows in the program's digest.
        elif np.isscalar(value):
            entries[name] = _as_text(value)
    return entries


def _as_text(value: Any) -> str:
    """The same for 1, 1.0 and np.float64(1)."""
    value = value.item() if isinstance(value, np.generic) else value
    return repr(int(value) if isinstance(value, float) and value.is_integer() else value)


def _digest(arrays: Iterable[np.ndarray]) -> str:
    digest = hashlib.sha256()
    for x in arrays:
        x = label_text(x) if x.dtype == object else x
        digest.update(f"{x.dtype.str}{x.shape}".encode())
        digest.update(x.tobytes())
    return _HASHED + digest.hexdigest()
