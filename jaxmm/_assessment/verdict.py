"""Whether the test samples bear out what the calibration samples promised."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxmm._assessment.samples import Samples
from jaxmm._results.errors import root_mean_square

_CHANCE = 0.01  # that a check blames a sound model
_USUAL_SHARE = 0.05  # of sound samples that are flagged, or outside
_USUAL_GROWTH = 1.2  # from the RMSECV, which is somewhat low, to the RMSEP


class Verdict(NamedTuple):
    confirms: bool
    text: str


def judge(own: Samples, test: Samples) -> Verdict:
    """Binomial tests of the numbers of flagged and outside samples, and an F-test of the errors."""
    n, flagged = len(test.reference), int(test.outlier.sum())
    outside = 0 if test.outside is None else int(test.outside.sum())
    promised = root_mean_square(own.errors, own.counts * own.good)
    found = root_mean_square(test.errors, test.counts * test.good)
    by_chance = np.sqrt(special.fdtri(n - flagged, own.good.sum(), 1 - _CHANCE))
    yardstick = "RMSEC" if own.held_out is None else "RMSECV"

    def are_many(count: int, usual: float) -> bool:
        return 2 * count > n or bool(special.bdtrc(count - 1, n, usual) < _CHANCE)

    # The test samples may have as many wrong reference values as the others had.
    usual = max(_USUAL_SHARE, own.outlier.sum() / np.count_nonzero(own.counts))
    faults = [f"{outside} lie outside the calibration"] * are_many(outside, _USUAL_SHARE)
    faults += [f"{flagged} are flagged for a large error"] * are_many(flagged, usual)
    if found > max(_USUAL_GROWTH * by_chance * promised, own.rounding):
        growth = f"{found / promised:.2g}" if promised else "many"
        faults.append(f"the unflagged ones have an error of {growth} times the {yardstick}")
    if faults:
        reasons = f"Of its {n} samples, {', and '.join(faults)}."
        return Verdict(False, f"The test set does not confirm the model. {reasons}")
    text = f"The test set agrees with the {yardstick}. It has {n} samples, with {flagged} flagged"
    return Verdict(True, text + ("." if test.outside is None else f" and {outside} outside."))
