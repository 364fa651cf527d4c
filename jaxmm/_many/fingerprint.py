"""What identifies a job: all that its fits depend on, and nothing of how it is run."""

import dataclasses
import hashlib
import re
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jax.extend import core, linear_util

import jaxmm
from jaxmm._inputs.arrays import on_host
from jaxmm._inputs.folds import label_codes
from jaxmm._many.chunks import one_data_set
from jaxmm._many.job import Arrays, Job, keyword_defaults
from jaxmm._records.options import Options
from jaxmm._spectra.pretreatment import Pretreatment

_PREFIX = "sha256:"

_ADDRESS = re.compile(r" at 0x\w+")  # which differs in each process
# These say where a program runs, or hold code that only a later transformation calls.
_LEFT_OUT = (
    jax.Device,
    jax.sharding.Sharding,
    jax.sharding.Mesh,
    jax.sharding.AbstractMesh,
    linear_util.WrappedFun,
)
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


def digest_arrays(arrays: Iterable[np.ndarray]) -> str:
    digest = hashlib.sha256()
    for x in arrays:
        x = label_codes(x.ravel(), np.ones(x.size, bool)) if x.dtype == object else x
        digest.update(f"{x.dtype.str}{x.shape}".encode())
        digest.update(x.tobytes())
    return _PREFIX + digest.hexdigest()


def as_released(arrays: Iterable[np.ndarray]) -> set[str]:
    """What jaxmm 0.1 and 0.2 made of labels that are objects: from an array, and from a list."""
    if all(x.dtype != object for x in arrays):
        return set()
    try:
        return {
            digest_arrays(convert(x) if x.dtype == object else x for x in arrays)
            for convert in (lambda x: x.astype(str), lambda x: np.array(x.tolist()))
        }
    except ValueError:  # tuples, which they did not take
        return set()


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
        return _PREFIX + hashlib.sha256("\n".join(lines).encode()).hexdigest()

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
    arrays = one_data_set(job, shared, int(job.data.lengths.max()))
    code = digest_program(jax.make_jaxpr(lambda arrays: job.call(**arrays))(arrays))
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
    defaults = keyword_defaults(call.estimator)
    entries |= _describe(defaults | call.keywords)
    stacks: dict[str, Any] = {
        name: [x] for name, x in data.shared.items() if name not in job.implied
    }
    stacks |= data.varying
    entries |= {name: digest_arrays(x) for name, x in stacks.items()}
    released = {name: as_released(x) for name, x in stacks.items()}
    for name, value in job.shared_keywords.items():
        is_number = isinstance(value, np.ndarray) and value.ndim == 0
        leaves = jax.tree.leaves(value)
        entries[name] = _as_text(float(value)) if is_number else digest_arrays(leaves)
    for name, value in job.varying_keywords.items():
        entries[name] = digest_arrays(jax.tree.leaves(value)) + " each"
    return Fingerprint(entries, _describe({"options": None} | defaults), released)


def differences(found: Entries, expected: Entries) -> str:
    """The entries that differ, in words; empty if none does."""
    phrases = []
    for name in sorted(found.keys() | expected.keys()):
        there, here = found.get(name, "None"), expected.get(name, "None")
        if there != here:
            is_hashed = _PREFIX in there + here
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
