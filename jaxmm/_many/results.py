"""The batched Fit, filled in on the host as the chunks arrive."""

from typing import TypeVar

import jax
import numpy as np
from jax.tree_util import keystr

from jaxmm._host.resources import require_memory
from jaxmm._many.memory import count_bytes
from jaxmm._records.status import Status
from jaxmm._results.calibration import Result
from jaxmm._results.summary import doubted, first_few

_MOST_LISTED = 5
_T = TypeVar("_T")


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


def take(batch: _T, indices: np.ndarray | int) -> _T:
    return jax.tree.map(lambda x: x[indices], batch)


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
