"""How a fit ended, and the reasons to distrust one that converged."""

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


class Doubt(enum.IntFlag):
    """The bits of `Fit.doubts`. `Doubt(int(fit.doubts)).message` explains those that are set."""

    RIVAL_FIT = 1
    MANY_OUTLIERS = 2
    POOR_FIT = 4
    LAM_AT_EDGE = 8
    UNCHECKED = 16
    SPARSER_FIT = 32
    UNEVEN_NOISE = 64
    BAD_CELLS = 128
    OTHER_MINIMUM = 256
    DEPENDENT_ROWS = 512
    FEW_VALUES = 1024
    WEAK_FIT = 2048

    @property
    def message(self) -> str:
        """What each doubt is, and what to do about it; empty if there is none."""
        return " ".join(_ADVICE[doubt] for doubt in self)


_ADVICE = {
    Doubt.RIVAL_FIT: (
        "Some of the rows flagged as outliers may be valid, because another model explains them"
        " across a range of values, although it predicts the other rows less well. If you know that"
        ' those rows are valid, pass options=jaxmm.Options(prefer="most_rows") to get that model.'
    ),
    Doubt.MANY_OUTLIERS: (
        "Over a quarter of the rows (samples) were flagged as outliers, and the model describes"
        " only the others. That is the right result if so many really are bad. Check the rows that"
        " the result's `outliers` marks."
    ),
    Doubt.POOR_FIT: (
        "The model's errors are much larger than the noise level (`scale`) that it reports. Plot"
        " its residuals, and test it on other samples before you use it."
    ),
    Doubt.LAM_AT_EDGE: (
        "A better model may exist, because the best penalty strength (lambda) may lie outside the"
        " range that was tried. Pass as `lam` a list of values that extends beyond the chosen one,"
        " `fit.lam`."
    ),
    Doubt.SPARSER_FIT: (
        "A simpler model may predict better: in one of the validation tests, a few columns"
        " predicted the rows that were held out far better than this model does. Try more `folds`,"
        " or leave out suspect rows with `mask`."
    ),
    Doubt.UNEVEN_NOISE: (
        "The noise is larger at some predicted values than at others, so good rows may have been"
        " flagged as outliers. To keep them, fit the square root or the logarithm of y, pass each"
        " row's relative noise level as `noise`, or increase `c1` so that larger errors are"
        " tolerated."
    ),
    Doubt.BAD_CELLS: (
        "Many rows (samples) contain a spike, a single reading far out of line with the rest. The"
        " model can avoid a spike only by ignoring its whole row or column. Repair the spikes"
        " first, by using jaxmm.clean_cells(X).values in place of X."
    ),
    Doubt.OTHER_MINIMUM: (
        "This model and the one from the default settings disagree on which rows are outliers, and"
        " this one may predict far worse. If you want to use it for prediction, fit again without"
        ' Options(rank_by="objective").'
    ),
    Doubt.DEPENDENT_ROWS: (
        "Neighbouring rows (samples) resemble each other, as when an instrument drifts, so the"
        " model may look more accurate than it is. Random validation folds can then give errors and"
        " prediction intervals that are too small. Pass the batch or day of each row as `groups`."
        " If those are unknown, groups=np.arange(n) * 5 // n divides n rows into five consecutive"
        " blocks."
    ),
    Doubt.FEW_VALUES: (
        "The response (y) has only a few distinct values, like classes or ratings, so the rows"
        " flagged as outliers may be ordinary ones. To fit them too, pass"
        ' options=jaxmm.Options(prefer="most_rows") to an MM estimator such as mm_lasso.'
    ),
    Doubt.WEAK_FIT: (
        "The model predicts samples that it has not seen hardly better than always guessing a"
        " typical value. Either the measurements (X) say little about the response (y), or so many"
        " rows are bad that the good ones were not found. Check the reference values, and that each"
        " belongs to the right sample."
    ),
    Doubt.UNCHECKED: (
        "This model has not been checked for problems, because it was saved by jaxmm 0.1, which had"
        " an older search and made no such checks. Fit it again to have it checked."
    ),
}
