"""What identifies a job: all that its fits depend on, and nothing of how it is run."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxmm import _version
from jaxmm._many.digests import DIGEST_PREFIX, digest_arrays
from jaxmm._many.job import Job, OwnFunction
from jaxmm._records.options import Options
from jaxmm._results import released
from jaxmm._results.result import defaults_of
from jaxmm._spectra.pretreatment import Pretreatment

Entries = dict[str, str]

_VERSION, _JAX, _PROGRAM = "jaxmm version", "jax version", "the estimator's program"


@dataclasses.dataclass(frozen=True)
class Fingerprint:
    """One entry an argument, so that a mismatch can be named, and what each is by default."""

    entries: Entries
    defaults: Entries
    # The digests that earlier releases took of an argument, where they differ from ours.
    former: dict[str, set[str]] = dataclasses.field(default_factory=dict)

    @classmethod
    def from_header(cls, header: dict[str, Any]) -> "Fingerprint":
        return cls(header["job"], header.get("defaults", released.FIRST_DEFAULTS))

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
        names -= {k for k, digests in self.former.items() if saved.entries.get(k) in digests}
        if self.cannot_verify(saved):
            names -= {_PROGRAM}
        there, here = ({k: f.entries[k] for k in names & f.entries.keys()} for f in (saved, self))
        return differences(there, here)


def take_fingerprint(job: Job) -> Fingerprint:
    """This reads all the data."""
    data, procedure = job.data, job.call.procedure
    entries = {
        "estimator": job.name,
        _VERSION: _version.__version__,
        "precision": data.dtype.name,
        "number of data sets": str(len(data)),
    }
    if isinstance(procedure, OwnFunction):
        entries |= {_PROGRAM: str(procedure.code), _JAX: jax.__version__}
    # Leaving a keyword out is the same as passing its default.
    defaults = defaults_of(job.estimator)
    entries |= _describe(defaults | job.static_keywords)
    stacks: dict[str, Any] = {
        name: [x] for name, x in data.shared.items() if name not in job.implied
    }
    stacks |= data.varying
    entries |= {name: digest_arrays(x) for name, x in stacks.items()}
    former = {name: {*map(digest_arrays, released.labels_as_read(x))} for name, x in stacks.items()}
    for name, value in job.shared_keywords.items():
        is_number = isinstance(value, np.ndarray) and value.ndim == 0
        leaves = jax.tree.leaves(value)
        entries[name] = _as_text(float(value)) if is_number else digest_arrays(leaves)
    for name, value in job.varying_keywords.items():
        entries[name] = digest_arrays(jax.tree.leaves(value)) + " each"
    return Fingerprint(entries, _describe({"options": None} | defaults), former)


def differences(found: Entries, expected: Entries) -> str:
    """The entries that differ, in words; empty if none does."""
    phrases = []
    for name in sorted(found.keys() | expected.keys()):
        there, here = found.get(name, "None"), expected.get(name, "None")
        if there != here:
            is_hashed = DIGEST_PREFIX in there + here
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
