"""What identifies a job: all that its fits depend on, and nothing of how it is run."""

import dataclasses
from typing import Any

import jax
import numpy as np

import jaxmm
from jaxmm._many import digests, keywords, program
from jaxmm._many.job import Arrays, Job
from jaxmm._records.options import Options
from jaxmm._records.pretreatment import Pretreatment

Entries = dict[str, str]

_VERSION, _JAX, _PROGRAM = "jaxmm version", "jax version", "the estimator's program"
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
    # The digests that earlier releases took of an argument, where they differ from ours.
    released: dict[str, set[str]] = dataclasses.field(default_factory=dict)

    @classmethod
    def from_header(cls, header: dict[str, Any]) -> "Fingerprint":
        return cls(header["job"], header.get("defaults", _FIRST_DEFAULTS))

    def as_header(self) -> dict[str, Any]:
        return {"job": self.entries, "defaults": self.defaults}

    @property
    def version(self) -> str:
        return self.entries[_VERSION]

    def cannot_verify(self, saved: "Fingerprint") -> bool:
        """Whether the user's program cannot be compared, as it holds jaxmm's code and JAX's."""
        is_other = any(self.entries.get(k) != saved.entries.get(k) for k in (_VERSION, _JAX))
        return is_other and _PROGRAM in self.entries

    @property
    def chosen(self) -> Entries:
        """The entries that the caller chose, which a new keyword or release leaves as they are."""
        items = self.entries.items()
        return {k: x for k, x in items if k not in (_VERSION, _JAX) and x != self.defaults.get(k)}

    def differences_from(self, saved: "Fingerprint") -> str:
        """What makes `saved` another job, in words; empty if it is this one."""
        names = self.chosen.keys() | saved.chosen.keys()
        names -= {k for k, former in self.released.items() if saved.entries.get(k) in former}
        if self.cannot_verify(saved):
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
    code = digests.of_program(jax.make_jaxpr(lambda arrays: job.call(**arrays))(arrays))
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
        entries |= {_PROGRAM: call.code, _JAX: jax.__version__}
    # Leaving a keyword out is the same as passing its default.
    defaults = keywords.defaults(call.estimator)
    entries |= _describe(defaults | call.keywords)
    stacks: dict[str, Any] = {
        name: [x] for name, x in data.shared.items() if name not in job.implied
    }
    stacks |= data.varying
    entries |= {name: digests.of_arrays(x) for name, x in stacks.items()}
    released = {name: digests.as_released(x) for name, x in stacks.items()}
    for name, value in job.shared_keywords.items():
        is_number = isinstance(value, np.ndarray) and value.ndim == 0
        leaves = jax.tree.leaves(value)
        entries[name] = _as_text(float(value)) if is_number else digests.of_arrays(leaves)
    for name, value in job.varying_keywords.items():
        entries[name] = digests.of_arrays(jax.tree.leaves(value)) + " each"
    return Fingerprint(entries, _describe({"options": None} | defaults), released)


def differences(found: Entries, expected: Entries) -> str:
    """The entries that differ, in words; empty if none does."""
    phrases = []
    for name in sorted(found.keys() | expected.keys()):
        there, here = found.get(name, "None"), expected.get(name, "None")
        if there != here:
            is_hashed = digests.PREFIX in there + here
            phrases.append(name if is_hashed else f"{name} ({there} there, {here} here)")
    return ", ".join(phrases)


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
