"""The chosen numbers of a calibration."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Stacking:
    # A scan is dead if it varies less than this share of the median scan.
    flat: float = 0.01
    # Rows are spectra if their steps are this small beside their deviations. In a table the ratio
    # lies between 1 and √2.
    smooth: float = 0.7

    # The ridges' λ, over the sum of squares of the design.
    largest_lam: float = 10.0
    smallest_lam: float = 1e-9
    n_lams: int = 31
    # A ridge is solved in this many directions, which is twice what PLS is ever given.
    directions: int = 48
    # A λ counts as its likelihood to this power. Below 1, neighbouring λ are averaged.
    temper: float = 0.4
    # The band ridge shares one penalty over about this part of the spectrum,
    band: float = 1 / 30
    # which it learns in this many refits.
    band_refits: int = 2

    # Pretreatments other than the first that get an MM-Lasso.
    n_lassos: int = 3
    # Those see this many channels in each window, since smoothing leaves nothing in between.
    channels_per_window: int = 4
    # Their c₁ is this many times the usual, as the outliers are out already.
    leniency: float = 2.0

    # A row's weight falls from 1 to 0 between these multiples of its expected error.
    trusted: float = 2.0
    rejected: float = 4.0
    # So many rows are a pattern, and fewer may be an accident.
    few_rows: int = 5
    # A row returns if a fit to all rows leaves less than this share of its error,
    readmission: float = 1 / 3
    # after it has been fitted this often, each time with the weights that the last one left.
    inclusive_fits: int = 3
    # Where errors grow towards an end of y, a row is allowed this many times the growth seen.
    growth_margin: float = 2.0
    # No held-out error counts as more than this many expected ones when members are compared.
    longest_error: float = 8.0
    # The ridges are fitted up to this often before the other MM-Lassos, and as often after them,
    # but no more once no row's weight moves by this much.
    most_rounds: int = 2
    settled: float = 0.25
    # A row is flagged whatever its error if its leverage is this many times the median.
    wild: float = 10.0

    # The ridge on the shares is worth this many rows.
    prior_rows: float = 10.0


STACKING = Stacking()
