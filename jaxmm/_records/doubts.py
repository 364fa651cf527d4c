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
        "Another fit explains flagged rows, at some cost to the majority; if those rows are valid,"
        ' pass Options(prefer="most_rows").'
    ),
    Doubt.MANY_OUTLIERS: (
        "Over a quarter of the rows are flagged, and the fit describes the others. That is as it"
        " should be if so many are bad; look at `fit.outliers` to see that they are."
    ),
    Doubt.POOR_FIT: (
        "The fit is much worse than its scale; plot its residuals, and check it on other rows"
        " before you use it."
    ),
    Doubt.LAM_AT_EDGE: (
        "The best lambda may lie beyond the grid; pass as `lam` a grid that goes on past `fit.lam`."
    ),
    Doubt.SPARSER_FIT: (
        "In one fold, a few columns predicted the held-out rows far better than this fit does; try"
        " more `folds`, or leave out suspect rows with `mask`."
    ),
    Doubt.UNEVEN_NOISE: (
        "The noise changes with the fitted value, so flagged rows may be good ones; fit a root or"
        " the logarithm of y, give `noise`, or raise `c1` to keep them."
    ),
    Doubt.BAD_CELLS: (
        "Many rows of X hold a spike, which a fit can only avoid by dropping the row or the column;"
        " fit jaxmm.clean_cells(X).values."
    ),
    Doubt.OTHER_MINIMUM: (
        "The lowest minimum rejects other rows than the default fit, and may predict far worse; to"
        ' predict, leave out Options(rank_by="objective").'
    ),
    Doubt.DEPENDENT_ROWS: (
        "Rows resemble their neighbours, as when an instrument drifts, so random folds may flatter"
        " the fit and its intervals; pass as `groups` the batch or day of each row, or"
        " blocks of neighbours such as np.arange(n) * 5 // n."
    ),
    Doubt.FEW_VALUES: (
        "y has only a few values, like classes or ratings, so the flagged rows may be ordinary"
        ' ones; to fit them too, pass Options(prefer="most_rows") to an MM-estimator.'
    ),
    Doubt.WEAK_FIT: (
        "The fit predicts held-out rows hardly better than the median of y does. Either X says"
        " little about y, or so many rows are bad that the good ones were not found; check the"
        " labels and the reference values."
    ),
    Doubt.UNCHECKED: (
        "The fit was saved by jaxmm 0.1, whose older search raised no doubts; refit to have it"
        " checked."
    ),
}
