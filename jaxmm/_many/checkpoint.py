"""The finished fits of a job: in memory, and in a folder from which a rerun resumes.

Each file there is a saved batch whose header names its job and its data sets. No file describes the
folder, so there is none whose loss would cost the others.
"""

import hashlib
import itertools
import json
import os
import pathlib
import time
from collections import Counter

import jax
import numpy as np
from jax.tree_util import keystr

from jaxmm._files import saving
from jaxmm._files.archive import DamagedFileError
from jaxmm._host.messages import warn
from jaxmm._host.resources import require_memory
from jaxmm._inputs.labels import Labels, first_difference
from jaxmm._many.fingerprint import Fingerprint
from jaxmm._many.planning import count_bytes
from jaxmm._records.status import FitWarning, Status
from jaxmm._results.result import Result, take
from jaxmm._results.summary import doubted, first_few

_MOST_LISTED = 5
# Fits wait for a tenth of the time run so far, up to a minute, so that a long run has few files.
_SHARE_AT_RISK, _SECONDS_AT_RISK = 0.1, 60.0


class Results:
    """Room for `count` fits shaped like `outline`, and which of them are done."""

    def __init__(self, outline: Result, count: int) -> None:
        require_memory(
            count * count_bytes(outline),
            f"The results of {count:,} fits",
            "Divide the data sets among several calls.",
        )
        self.fit = jax.tree.map(lambda x: np.zeros((count, *x.shape), x.dtype), outline)
        self.done = np.zeros(count, bool)

    def store(self, indices: np.ndarray, fits: Result) -> None:
        """Fits with fewer rows leave the rest at 0 and False, as masked rows are.

        An array that `fits` lacks, since an earlier release saved them, is NaN.
        """
        parts = {keystr(path): x for path, x in jax.tree.leaves_with_path(fits)}
        for path, whole in jax.tree.leaves_with_path(self.fit):
            if (part := parts.get(keystr(path))) is not None:
                whole[:, *(slice(size) for size in part.shape[1:])][indices] = part
            elif whole.dtype.kind == "f":
                whole[indices] = np.nan
        self.done[indices] = True


def describe_trouble(fits: Result) -> str | None:
    """Each status other than SUCCESS and each doubt, with the first few fits that have it."""
    status = np.asarray(fits.status)
    findings = [
        (code, "no fit" if code.is_fault else "fitted", np.flatnonzero(status == code))
        for code in map(Status, np.unique(status[status != 0]).tolist())
    ] + [(doubt, "doubted", indices) for doubt, indices in doubted(fits).items()]
    if not findings:
        return None
    count = len(np.unique(np.concatenate([indices for *_, indices in findings])))
    lines = [f"{fits.estimator}: {count} of {len(status)} fits need a look."]
    for finding, outcome, indices in findings:
        listed = first_few(indices, _MOST_LISTED)
        lines.append(f"{finding.name}, {outcome} ({listed}): {finding.message}")
    return "\n".join(lines)


class Checkpoint:
    """Keeps `results` in `folder`. Nothing is read or written before `restore`."""

    def __init__(
        self, folder: str | os.PathLike[str], fingerprint: Fingerprint, results: Results
    ) -> None:
        self._folder, self._fingerprint, self._results = pathlib.Path(folder), fingerprint, results
        # The job is in each name, so that no run can overwrite or delete another's file.
        text = json.dumps(fingerprint.chosen, sort_keys=True)
        self._tag = hashlib.sha256(text.encode()).hexdigest()[:16]
        self._versions: Counter[str] = Counter()  # how many of the fits read each release made
        self._is_unverified = False
        self._saved = results.done.copy()
        self._started = self._written = time.monotonic()

    def restore(self) -> None:
        """Read the intact files into the results, or refuse a folder that is another job's."""
        if self._folder.exists() and not self._folder.is_dir():
            raise ValueError(f"checkpoint must be a folder, but {self._folder} is a file.")
        self._folder.mkdir(parents=True, exist_ok=True)
        # Not by `glob`, which takes a folder that it fails to read for an empty one.
        paths = sorted(path for path in self._folder.iterdir() if path.match("chunk-*.npz"))
        damaged = [path for path in paths if not self._read(path)]
        # Another release may have tagged this job otherwise.
        tags = {self._tag} | {_tag_of(path) for path in paths if path not in damaged}
        for path in damaged:
            if _tag_of(path) not in tags:
                raise self._refusal(f"{path.name} is not of this job, and cannot be read")
        if not self._results.done.all():
            if not os.access(self._folder, os.W_OK):
                raise PermissionError(f"The checkpoint folder {self._folder} is not writable.")
            if damaged:
                self._set_aside(damaged)
        self._saved = self._results.done.copy()
        self._warn_of_other_releases()

    def write_if_due(self) -> None:
        now = time.monotonic()
        if now - self._written >= min(_SECONDS_AT_RISK, _SHARE_AT_RISK * (now - self._started)):
            self.write()

    def write(self) -> None:
        """Put the fits that no file holds yet into a new one."""
        indices = np.flatnonzero(self._results.done & ~self._saved)
        if len(indices):
            saving.write(
                self._folder / f"chunk-{indices[0]:08d}-{self._tag}.npz",
                take(self._results.fit, indices),
                data_sets=indices.tolist(),
                **self._fingerprint.as_header(),
            )
        self._saved[indices], self._written = True, time.monotonic()

    def _read(self, path: pathlib.Path) -> bool:
        """Whether the file is intact."""
        try:
            fits, header = saving.read(path)
        except DamagedFileError:
            return False
        if "job" not in header:
            raise self._refusal(f"{path.name} was not written by fit_many")
        saved = Fingerprint.from_header(header)
        if different := self._fingerprint.differences_from(saved):
            raise self._refusal(f"it differs in {different}")
        if fits.estimator != (estimator := self._results.fit.estimator):
            raise self._refusal(f"it holds fits of {fits.estimator}, not of {estimator}")
        there, here = fits.feature_names or (), self._results.fit.feature_names or ()
        if (j := first_difference(Labels("the file", there), Labels("X", here))) is not None:
            raise self._refusal(f"its column {j} is {there[j]!r}, not {here[j]!r}")
        indices = np.array(header["data_sets"])
        is_in_job = (indices >= 0) & (indices < len(self._results.done))
        if indices.shape != fits.status.shape or not is_in_job.all():
            return False
        self._versions[saved.version] += len(indices)
        self._is_unverified |= self._fingerprint.cannot_verify(saved)
        self._results.store(indices, fits)
        return True

    def _set_aside(self, damaged: list[pathlib.Path]) -> None:
        """Under names of their own, since a new file may take the old one's."""
        taken, names = {path.name for path in self._folder.iterdir()}, []
        for path in damaged:
            free = (f"{path.name}.damaged{i or ''}" for i in itertools.count())
            names.append(next(name for name in free if name not in taken))
            path.rename(self._folder / names[-1])
        warn(
            f"{len(damaged)} checkpoint file(s) in {self._folder} are damaged, so their data sets"
            f" will be fitted again. The damaged files are kept as {', '.join(names)}."
        )

    def _warn_of_other_releases(self) -> None:
        remarks = [
            f"{self._versions[version]} of the fits in {self._folder} came from"
            f" {'the older search of ' * version.startswith('0.1.')}jaxmm {version}, and are kept"
            " as they are. To fit them again, name another folder."
            for version in sorted(self._versions.keys() - {self._fingerprint.version})
        ]
        if self._is_unverified:
            remarks.append(
                "The checkpoint was written with another release of jaxmm or JAX, so jaxmm cannot"
                " check that your estimator function is still the same. Please make sure that you"
                " have not changed it."
            )
        if remarks:
            warn(" ".join(remarks), FitWarning)

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"The checkpoint in {self._folder} belongs to another job: {reason}. The folder was not"
            " changed. To resume that job, repeat its call exactly. To start a new one, pass"
            " another folder as `checkpoint`."
        )


def _tag_of(path: pathlib.Path) -> str:
    return path.stem.rpartition("-")[2]
