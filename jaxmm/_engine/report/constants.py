"""The chosen numbers behind a fit's doubts, its standard errors and its domain."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Reporting:
    # The share of rejected rows that is worth a remark.
    many_outliers: float = 0.25
    # Residuals are usually smaller than a scale from held-out rows, and never this much larger.
    poor: float = 1.5
    # Noise is uneven if it has this correlation with the fit, and this many standard errors.
    uneven: float = 0.2
    uneven_errors: float = 3.5
    # That matters if it costs this share of the rows.
    uneven_loss: float = 0.01
    # Rows are dependent from this correlation with their neighbours on,
    dependent: float = 0.3
    # or when such components of X number this share of the rows, and so can trace any drift.
    smooth_share: float = 0.15

    # A standard error grows at most this much for the flatness of the loss.
    most_widening: float = 2.0

    # The domain has a principal axis for this many rows,
    rows_per_axis: int = 4
    # and reaches this many times as far as the farthest good row.
    domain_margin: float = 2.0


REPORTING = Reporting()
