"""Reasons to distrust a fit that converged."""

import enum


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
        return " ".join(_MESSAGES[doubt] for doubt in self)


_MESSAGES = {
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
