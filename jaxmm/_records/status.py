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
    Status.SUCCESS: "The calculation converged, which means that it reached a stable solution.",
    Status.EXACT_FIT: (
        "Half the rows or more lie exactly on the returned fit, so the noise cannot be estimated"
        " and its size (`scale`) is 0. Check whether y has many equal values or was calculated from"
        " X. With `sample_weight`, one row that holds half the weight is enough to cause this."
    ),
    Status.SEARCH_NOT_CONVERGED: (
        "The search for the best settings stopped before it had finished, so a better model may"
        " exist. The fit converged for the penalty strength (lambda) that was chosen, but the"
        " search for lambda and the noise level reached its step limit or ran out of passes."
        " Increase Options.max_steps or Options.max_passes."
    ),
    Status.NOT_CONVERGED: (
        "The calculation stopped before it reached a stable solution, so the results may be"
        " inaccurate. Increase its step limit, Options.max_newton_steps, or use float64 data after"
        " calling jax.config.update('jax_enable_x64', True)."
    ),
    Status.NONFINITE_DATA: (
        "No model was fitted, because the data contain missing or infinite values. Leave out the"
        " rows in which X or y holds NaN or infinity by passing `mask` (False drops a row), or fill"
        " in the gaps in X with jaxmm.clean_cells."
    ),
    Status.INVALID_ARGUMENT: (
        "No model was fitted, because one of the settings holds a missing value or lies outside its"
        " allowed range. Check lam, penalty_weights, sample_weight, noise, scale, c1, init, folds"
        " and groups. To see which one is wrong, fit this data set on its own, outside"
        " jaxmm.fit_many, jax.jit and jax.vmap."
    ),
    Status.TOO_FEW_ROWS: (
        "No model was fitted, because too few usable rows (samples) are left. Add rows, use fewer"
        " `folds`, or divide the rows into more `groups`."
    ),
    Status.TOO_MANY_SENTINELS: (
        "No model was fitted, because half the rows or more contain an extreme value, such as -9999"
        " written for a missing reading. Replace those values in X with jaxmm.clean_cells, or drop"
        " their columns. If the values are real, increase Options.sentinel_cutoff, which sets how"
        " far a value may lie from the rest of its column."
    ),
    Status.OUT_OF_RANGE: (
        "No model was fitted, because the data or the results contain numbers too large or too"
        " small to calculate with. Rescale X or y, for example by changing their units, or use"
        " float64 data after calling jax.config.update('jax_enable_x64', True)."
    ),
}
