"""The chosen numbers of a calibration."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Screening:
    # Rows are spectra if their steps are this small beside their deviations. In a table the ratio
    # lies between 1 and √2.
    smooth: float = 0.7
    # So they are if this share of the columns differ from the next by so little of their spread.
    alike: float = 0.35
    alike_share: float = 0.05
    # A scan is flat if it varies less than this share of the median scan,
    flat: float = 0.01
    # and a blank if its y is also below this share of a high one.
    blank: float = 0.05
    # A tenth of the rows lie at most about this many times as far from the middle as half do.
    usual_span: float = 5.0

    # A step is a break in the curve if it is this many times those near it.
    break_factor: float = 10.0
    # Without labels, so many columns at either end may be covariates.
    most_covariates: int = 8
    # A fill value spoils a column if one in so many rows holds it. Rarer ones spoil their rows.
    rows_per_fill: int = 10
    # A column numbers the samples if it has so many values, which span at most so many times that.
    fewest_numbers: int = 10
    sparsest_numbers: float = 3.0
    # Noise is loud at this many times that of the quietest columns, which are this share of all,
    loud: float = 10.0
    quiet_share: float = 0.1
    # if it also is this share of its column's spread.
    noise_share: float = 0.1
    # Channels are adjacent up to this many places apart, once the columns between them are out.
    longest_step: int = 4

    # Spikes are sought off one principal direction for so many rows, or channels if they are fewer.
    cells_per_factor: int = 4
    # No column's usual bend counts as less than this share of the median column's.
    least_bend: float = 0.3
    # A column holds a narrow line if it bends this many times as much as those around it,
    line: float = 5.0
    # and since a line's height can be very skewed, its limit is then this many times as wide.
    line_allowance: float = 20.0


@dataclasses.dataclass(frozen=True)
class Stacking:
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
    # A spectrum is unusual at this many times the median distance from the centre.
    unusual: float = 1.5
    # Where errors grow towards an end of y, a row is allowed this many times the growth seen.
    growth_margin: float = 2.0
    # No held-out error counts as more than this many expected ones when members are compared.
    longest_error: float = 8.0
    # The ridges are fitted up to this often before the other MM-Lassos, and as often after them,
    # but no more once no row's weight moves by this much.
    most_rounds: int = 2
    settled: float = 0.25
    # A row is flagged whatever its error if its leverage is this many times the median,
    wild: float = 10.0
    # unless its y and its prediction are as unusual, counted in so many spreads of y.
    usual_reach: float = 2.0
    # The scale of n errors is so uncertain that it is raised by the factor n / (n − this).
    scale_freedom: float = 4.0

    # A value may be a limit of detection if one in so many rows has it,
    rows_per_pile: int = 20
    # and is one if the others' errors fall to this share without those rows.
    unbent: float = 0.85

    # The ridge on the shares is worth this many rows.
    prior_rows: float = 10.0
    # A member gets no share if its error is this many times the best one's,
    outclassed: float = 5.0
    # or if it misses the rows that it was fitted to by this many times what its folds do.
    disowned: float = 2.5


SCREENING, STACKING = Screening(), Stacking()
