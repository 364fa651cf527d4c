"""How a fit ended."""

import enum


class Status(enum.IntEnum):
    """The values of `Fit.status`. `Status(int(fit.status)).message` explains one.

    From `NONFINITE_DATA` on there is no fit: an eager call raises, and a traced one returns NaN.
    """

    SUCCESS = 0
    EXACT_FIT = 1
    SEARCH_NOT_CONVERGED = 2
    NOT_CONVERGED = 3
    NONFINITE_DATA = 4
    INVALID_ARGUMENT = 5
    TOO_FEW_ROWS = 6
    TOO_MANY_SENTINELS = 7
    OUT_OF_RANGE = 8

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return _MESSAGES[self]

    @property
    def is_fault(self) -> bool:
        """Whether the data set got no fit at all."""
        return self >= Status.NONFINITE_DATA


class FitWarning(UserWarning):
    """A fit has doubts or another status than `SUCCESS`, or is asked about absurd rows."""


_MESSAGES = {
    Status.SUCCESS: "The fit converged and meets its optimality conditions.",
    Status.EXACT_FIT: (
        "Half the rows or more lie exactly on the returned fit, so the scale is 0; with"
        " `sample_weight`, one row that holds half the weight is enough."
    ),
    Status.SEARCH_NOT_CONVERGED: (
        "The fit is optimal for its lambda, but the search for lambda and the scale hit its step"
        " limit or ran out of passes; raise Options.max_steps or Options.max_passes."
    ),
    Status.NOT_CONVERGED: (
        "The fit hit its step limit before meeting its optimality conditions;"
        " raise Options.max_newton_steps or compute in float64."
    ),
    Status.NONFINITE_DATA: (
        "X or y holds NaN or infinity; leave those rows out with `mask`, or fill X in with"
        " jaxmm.clean_cells."
    ),
    Status.INVALID_ARGUMENT: (
        "One of lam, penalty_weights, sample_weight, noise, scale, c1, init, folds or groups is NaN"
        " or out of range; an eager call names it."
    ),
    Status.TOO_FEW_ROWS: (
        "Too few rows are left for this fit; add rows, use fewer `folds`, or give more `groups`."
    ),
    Status.TOO_MANY_SENTINELS: (
        "Half the rows of X or more hold a cell absurdly far from the rest of its column;"
        " mend them with jaxmm.clean_cells, drop those columns, or raise Options.sentinel_cutoff."
    ),
    Status.OUT_OF_RANGE: (
        "The fit does not fit in the floating-point type; rescale X or y, or compute in float64."
    ),
}
