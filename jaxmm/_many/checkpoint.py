"""A folder of finished fits, from which a rerun resumes.

Each file is a saved Fit whose header names its job and its data sets. No file describes the
folder, so there is none whose loss would cost the others.
"""

import hashlib
import json
import os
import pathlib
import time
import warnings

import numpy as np

from jaxmm import _saving
from jaxmm._many.fingerprint import Fingerprint, differences
from jaxmm._many.results import Results, take

# Fits wait for a tenth of the time run so far, up to a minute, so that a long run has few files.
_SHARE_AT_RISK, _SECONDS_AT_RISK = 0.1, 60.0


class Checkpoint:
    """Keeps `results` in `folder`. Nothing is read or written before `restore`."""

    def __init__(
        self, folder: str | os.PathLike[str], fingerprint: Fingerprint, results: Results
    ) -> None:
        self._folder, self._fingerprint, self._results = pathlib.Path(folder), fingerprint, results
        # The job is in each name, so that no run can overwrite or delete another's file.
        digest = hashlib.sha256(json.dumps(fingerprint, sort_keys=True).encode()).hexdigest()
        self._suffix = f"-{digest[:16]}.npz"
        self._saved = results.done.copy()
        self._started = self._written = time.monotonic()

    def restore(self) -> None:
        """Read the intact files into the results, or refuse a folder that is another job's."""
        if self._folder.exists() and not self._folder.is_dir():
            raise ValueError(f"checkpoint must be a folder, but {self._folder} is a file.")
        self._folder.mkdir(parents=True, exist_ok=True)
        paths = sorted(self._folder.glob("chunk-*.npz"))
        damaged = [path for path in paths if not self._read(path)]
        for path in damaged:
            if not path.name.endswith(self._suffix):
                raise self._refusal(f"{path.name} is not of this job, and cannot be read")
        if not self._results.done.all() and not os.access(self._folder, os.W_OK):
            raise PermissionError(f"The checkpoint folder {self._folder} is not writable.")
        if damaged:
            warnings.warn(
                f"Fitting again what {len(damaged)} damaged file(s) in {self._folder} held:"
                f" {', '.join(path.name for path in damaged)}.",
                stacklevel=6,  # the caller of fit_many
            )
        for path in damaged:
            path.unlink()
        self._saved = self._results.done.copy()

    def write_if_due(self) -> None:
        now = time.monotonic()
        if now - self._written >= min(_SECONDS_AT_RISK, _SHARE_AT_RISK * (now - self._started)):
            self.write()

    def write(self) -> None:
        """Put the fits that no file holds yet into a new one."""
        indices = np.flatnonzero(self._results.done & ~self._saved)
        if len(indices):
            _saving.write(
                self._folder / f"chunk-{indices[0]:08d}{self._suffix}",
                take(self._results.fit, indices),
                job=self._fingerprint,
                data_sets=indices.tolist(),
            )
        self._saved[indices], self._written = True, time.monotonic()

    def _read(self, path: pathlib.Path) -> bool:
        """Whether the file is intact."""
        try:
            fits, header = _saving.read(path)
        except _saving.DamagedFileError:
            return False
        if "job" not in header:
            raise self._refusal(f"{path.name} was not written by fit_many")
        if different := differences(header["job"], self._fingerprint):
            raise self._refusal(f"it differs in {different}")
        self._results.store(np.array(header["data_sets"]), fits)
        return True

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"The checkpoint in {self._folder} belongs to another job: {reason}. It was left as it"
            " is. Repeat that job's call, or name another folder."
        )
