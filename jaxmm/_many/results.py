"""The batched Fit, filled in on the host as the chunks arrive."""

import jax
import numpy as np

from jaxmm._fit import Fit
from jaxmm._status import Status

_MOST_LISTED = 5


class Results:
    """Room for `count` fits shaped like `outline`, and which of them are done."""

    def __init__(self, outline: Fit, count: int) -> None:
        self.fit = jax.tree.map(lambda x: np.zeros((count, *x.shape), x.dtype), outline)
        self.done = np.zeros(count, bool)

    def store(self, indices: np.ndarray, fits: Fit) -> None:
        """Fits with fewer rows leave the rest at 0 and False, as masked rows are."""

        def copy(whole: np.ndarray, part: np.ndarray) -> None:
            whole[:, *(slice(size) for size in part.shape[1:])][indices] = part

        jax.tree.map(copy, self.fit, fits)
        self.done[indices] = True


def take(fits: Fit, indices: np.ndarray) -> Fit:
    return jax.tree.map(lambda x: x[indices], fits)


def describe_trouble(fits: Fit) -> str | None:
    """Each status other than SUCCESS, with the first few of the fits that have it."""
    status = np.asarray(fits.status)
    if not status.any():
        return None
    lines = [f"{fits.estimator}: {np.count_nonzero(status)} of {len(status)} fits need a look."]
    for code in map(Status, np.unique(status[status != 0]).tolist()):
        indices = np.flatnonzero(status == code)
        listed = ", ".join(map(str, indices[:_MOST_LISTED]))
        more = f" and {len(indices) - _MOST_LISTED} more" * (len(indices) > _MOST_LISTED)
        outcome = "no fit" if code.is_fault else "fitted"
        lines.append(f"{code.name}, {outcome} ({listed}{more}): {code.message}")
    return "\n".join(lines)
