"""A folder of finished fits, from which a rerun resumes.

Each file is a saved Fit whose header names its job and its data sets. No file describes the
folder, so there is none whose loss would cost the others.
"""

import hashlib
import json
import os
import pathlib
import time
from collections import Counter

import numpy as np

from jaxmm._files import saving
from jaxmm._inputs.labels import Labels, first_difference
from jaxmm._inputs.warning import warn
from jaxmm._many.fingerprint import Fingerprint
from jaxmm._many.results import Results, take
from jaxmm._records.status import FitWarning

# Fits wait for a tenth of the time run so far, up to a minute, so that a long run has few files.
_SHARE_AT_RISK, _SECONDS_AT_RISK = 0.1, 60.0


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
        self._saved = results.done.copy()
        self._started = self._written = time.monotonic()

    def restore(self) -> None:
        """Read the intact files into the results, or refuse a folder that is another job's."""
        if self._folder.exists() and not self._folder.is_dir():
            raise ValueError(f"checkpoint must be a folder, but {self._folder} is a file.")
        self._folder.mkdir(parents=True, exist_ok=True)
        paths = sorted(self._folder.glob("chunk-*.npz"))
        damaged = [path for path in paths if not self._read(path)]
        # Another release may have tagged this job otherwise.
        tags = {self._tag} | {_tag_of(path) for path in paths if path not in damaged}
        for path in damaged:
            if _tag_of(path) not in tags:
                raise self._refusal(f"{path.name} is not of this job, and cannot be read")
        if not self._results.done.all() and not os.access(self._folder, os.W_OK):
            raise PermissionError(f"The checkpoint folder {self._folder} is not writable.")
        if damaged:
            warn(
                f"Fitting again what {len(damaged)} damaged file(s) in {self._folder} held:"
                f" {', '.join(path.name for path in damaged)}."
            )
        for path in damaged:
            path.unlink()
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
        except saving.DamagedFileError:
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
        self._versions[saved.version] += len(header["data_sets"])
        self._results.store(np.array(header["data_sets"]), fits)
        return True

    def _warn_of_other_releases(self) -> None:
        for version in sorted(self._versions.keys() - {self._fingerprint.version}):
            search = "the older search of " if version.startswith("0.1.") else ""
            unverified = (
                " Your function's program cannot be compared across releases, so make sure that"
                " you have not changed it."
            )
            warn(
                f"{self._versions[version]} of the fits in {self._folder} came from {search}jaxmm"
                f" {version}, and are kept as they are. To fit them again, name another folder."
                + unverified
                * self._fingerprint.has_program,
                FitWarning,
            )

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"The checkpoint in {self._folder} belongs to another job: {reason}. It was left as it"
            " is. Repeat that job's call, or name another folder."
        )


def _tag_of(path: pathlib.Path) -> str:
    return path.stem.rpartition("-")[2]
