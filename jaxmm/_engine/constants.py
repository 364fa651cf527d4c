"""The chosen numbers of a fit, stage by stage."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Shared:
    # A row that misses by more scales is rejected. Even Cauchy errors leave only an eighth there.
    rejection: float = 3.0
    # A share or a correlation is no chance beyond this many times 1/√n.
    chance: float = 3.0
    # Within this many floors, a residual or a coefficient of an exact fit counts as 0.
    exact_margin: float = 10.0
    # Fits whose scales differ by this factor are not the same fit.
    disagreement: float = 2.5
    # Fewer held-out rows say little about their fold, and much about themselves.
    fewest_held_out: int = 6
    # In median lengths. Longer rows are shortened for the factorisation, lest they dominate it.
    longest_row: float = 2.0


SHARED = Shared()


@dataclasses.dataclass(frozen=True)
class Reading:
    # Cells beyond this many robust deviations are a peak over a quiet baseline, and no sentinels,
    lowest_peak: float = 30.0
    # if at least this many recur in their column, and this share of it,
    fewest_peaks: int = 3
    least_peak_share: float = 0.02
    # at heights that vary by this share of their mean. A code such as −9999 does not vary.
    least_variation: float = 0.05
    # Times the cutoff for a sentinel. No cell beyond it is data.
    absurd: float = 1e3

    # What is left when two numbers cancel has at most this many significant bits.
    rounding_bits: int = 8
    # It is also below this. Whole numbers, halves and quarters have few bits by right.
    largest_rounding: float = 2.0**-10

    # A spike lies beyond the second of these, in robust deviations. Long tails have as many cells
    # between the two as beyond them, even Cauchy's, while spikes have twice as many beyond.
    spike_band: tuple[float, float] = (4.0, 7.0)
    # Spikes are worth a doubt from this many rows on, and from this share.
    fewest_spiked: int = 4
    least_spiked_share: float = 0.15

    # Copies lie within this share of the distance between two typical rows,
    copy_distance: float = 1 / 3
    # and any other row is this many times as far as the farthest of them.
    copy_gap: float = 2.0
    # Beyond this many rows, distances are measured from a sample of them.
    most_pivots: int = 256
    # A crowd is this many times as large as the mean group of copies.
    crowd: float = 3.5
    # Up to this many values of y, or groups of copies, are classes or levels.
    most_levels: int = 10
    # Each then has at least this many rows on average.
    rows_per_level: int = 3

    # A column's variance is that of the rows within this many scales of a start. It is generous,
    # since a fit's own residuals are too small.
    kept_scales: float = 5.0
    # With this power, a row whose other cells are half as extreme again as usual hardly counts.
    fading: int = 8
    # A column's scale goes over from its MAD to its standard deviation this steeply.
    ramp: float = 4.0


READING = Reading()


@dataclasses.dataclass(frozen=True)
class Starting:
    # A start gains nothing from more rows than both of these.
    enough_rows: int = 2048
    enough_rows_per_column: int = 20

    # A subset leaves out this many times the breakdown point, and so keeps 60% by default.
    trimmed: float = 0.8
    # In robust deviations. A farther response would swamp a least-squares fit.
    far_response: float = 30.0
    # In its column's typical deviations. A farther cell would too, if that column matters.
    far_cell: float = 7.0
    # A start is fitted to its subset this many times, before its own residuals weigh the rows.
    steps_on_subset: int = 4

    # The ridges' degrees of freedom, as shares of min(p, n/2).
    df_shares: tuple[float, ...] = (0.3, 0.999)
    ridge_reweightings: int = 8

    # A stepwise fit has at most this many columns, and one for this many rows.
    most_columns: int = 28
    rows_per_column: int = 5
    # The columns that enter in a step. At most as many leave.
    newcomers: int = 3
    # A column below this t leaves. A fit that keeps more fits the bad rows too.
    least_t: float = 3.0
    # The bisquare's constant for its weights, which is tight since the residuals are left-out ones.
    stepwise_constant: float = 2.5
    # A restart makes progress while its scale falls to this share, within this many steps.
    progress: float = 0.9
    patience: int = 5
    most_steps: int = 300

    # An unpenalised fit descends from this many of its random starts,
    elemental: int = 24
    # and Huber's regression is reweighted this many times.
    huber_reweightings: int = 25
    # A concave penalty also starts from the fit without up to this many of its weakest columns.
    pruned: int = 8


STARTING = Starting()


@dataclasses.dataclass(frozen=True)
class Solver:
    # ADMM's penalty on u − Xβ. It should match the weights, which are about 1 or less.
    row_penalty: float = 0.6
    # Its penalty on z − β should match the dual variable's length over that of β. This is the dual
    # variable's length, in thresholds.
    dual_length: float = 8.0
    # That penalty is at least this share of a typical eigenvalue, for when λ is 0,
    least_coef_penalty: float = 0.15
    # and at most this much for each row, or unpenalised columns would freeze as λ grows.
    most_coef_penalty: float = 20.0
    # Residual balancing moves its logarithm by up to this much in a reweighting, and by this factor
    # in all.
    adaptation: float = 0.5
    most_adaptation: float = 100.0
    # Eckstein and Bertsekas's over-relaxation, in the range that Boyd et al. (2011) recommend.
    relaxation: float = 1.6
    # With fewer steps the weights chase an unsolved problem, and more steps are wasted.
    steps_per_reweighting: int = 6
    # The dual variables begin at 0, and the first few say little of how far a lane has to go.
    least_reweightings: int = 3
    # After this many, new weights are blended in ever more gently, which ends any cycle.
    reweightings_undamped: int = 15
    # A lane counts in the test of convergence as if it moved by no more than this many tolerances.
    most_movement: float = 3.0
    # It does not count if it keeps less than this share of the most weight that its fold keeps.
    given_up: float = 1 / 3

    # A design with twice as many directions is solved in this many, since spectra have fewer that
    # matter. Its eigenvalues must fall by this factor over the last three quarters of them.
    leading_directions: int = 128
    least_decay: float = 50.0

    # A bounded loss charges at most n for giving up on all rows, which a strong signal's penalty
    # can exceed. So a solution replaces another only if it keeps this share of its weight.
    least_kept: float = 0.75
    # At a given λ it must lower an MM objective to this share, so that a tuned fit repeats there.
    least_gain: float = 0.999

    # The working set has this many columns, or this many for each row.
    working_columns: int = 768
    working_columns_per_row: int = 6
    # Its first round's steps. They double each round: an early set is not worth converging on.
    first_round: int = 30
    # In tolerances: the worst column's excess overstates how far it would move the fitted values.
    excess_allowed: float = 4.0


SOLVER = Solver()


@dataclasses.dataclass(frozen=True)
class Tuning:
    # The null fit and one lane for each start. It also takes this many to see where a loss levels.
    least_lanes: int = 7
    # The bisquare's constant in the cross-validation loss.
    loss_constant: float = 3.0
    # Training residuals below this share of the held-out ones mean that the fit interpolates.
    saturation: float = 0.15

    # The scout only has to find the range of λ, and the scale to within a factor.
    scouting_steps: int = 30
    # Its scale is this share of the best start's, out of fold.
    first_scale: float = 0.5
    # The next grid covers every λ that it finds within this many standard errors of its best.
    plausible: float = 1.0
    # Another pass follows while the out-of-fold scale falls to this share or less.
    falling: float = 0.75
    # It also does while the loss falls by this many standard errors over a grid's last three steps.
    still_gaining: float = 0.2
    # A trial leaves out an absorbed row whose squared error is this share of all the others',
    misleading: float = 0.15
    # and its grid ends this many times lower.
    trial_depth: float = 10.0
    # The polish leaves out an absorbed row that misses by more scales. Valid ones seldom do.
    gross: float = 6.0
    # A grid reaches this many times above the λ that noise can pay for.
    grid_margin: float = 3.0
    # It ends this many times below the best λ,
    grid_depth: float = 4.0
    # or this many if the best λ may lie beyond the last grid.
    grid_extension: float = 30.0
    # Its highest λ over its lowest. A dense penalty's may span the square of the widest.
    narrowest: float = 20.0
    widest: float = 1e3

    # A rival leaves at most this share of a rejected row's error,
    explained: float = 0.5
    # and gains this many times what chance would give.
    beyond_chance: float = 2.0
    # To show that rows are valid it gains this many times what it costs. A blind fit gains twice.
    price: float = 2.5
    # The loss that scores its minority levels off this many times farther out.
    minority_reach: float = 3.0
    # A group of rejected rows stands apart if it lies this many times farther out than the rest.
    gap: float = 2.0
    # Rows are at one end of y if that end outweighs the other by this share of both.
    one_sided: float = 0.85
    # Rejected rows within this many scales are near misses. From this share on, they are many.
    near_miss: float = 12.0
    many_near_misses: float = 0.04

    # A flat or an exact fit's near misses are within this many times its median miss.
    typical_misses: float = 4.0
    # For a y with few values, or piled at a limit, they are the noise
    # if they are this share of all. Fewer are outliers, unless most rows are preferred.
    coarse_share: float = 0.1
    # The fit that keeps them predicts something if its loss is below this share of the null fit's.
    better_than_null: float = 0.95
    # Their errors count up to this many scales, since some may be wrong labels.
    coarse_clip: float = 1.5

    # A guided fit leaves its guide slowly, and stopped early would pass for it out of fold.
    guided_tolerance: float = 0.25
    # With a convex penalty it may give up this share of the rows, beyond those that are rejected.
    guided_spare: float = 0.1


TUNING = Tuning()


@dataclasses.dataclass(frozen=True)
class Selection:
    # A user's grid has missed something if its out-of-fold scale is this much above the best.
    missed: float = 1.05
    # Errors above this share of the spread of y leave bad rows nothing to stand out from.
    weak: float = 0.78
    # A sparse start has beaten the fit if its scale is this many times smaller. It is the best of
    # the folds, and so of the one that holds the fewest bad rows.
    beaten: float = 5.0


SELECTION = Selection()


@dataclasses.dataclass(frozen=True)
class Polishing:
    # The multiples of Newton's direction that a step tries. From a half on, they lower the damping.
    step_sizes: tuple[float, ...] = (1.0, 4.0, 2.0, 0.5, 0.2, 0.05)
    # The factor by which Levenberg and Marquardt's damping rises or falls.
    damping_factor: float = 4.0
    # Rounding error is only estimated. In the last tenth of the steps, this much more is allowed.
    stalled_allowance: int = 4

    # The wide search. `benchmarks.accuracy.objectives` compares its minima with the R packages'.
    population: int = 128
    rounds: int = 24  # in the first third, each fit begins anew and none is copied
    shaking_steps: int = 24
    settling_steps: int = 120
    fewest_rows: int = 4  # that a fresh fit is shaken on
    largest_scale: float = 10.0  # that a fit is shaken at, over its own


POLISHING = Polishing()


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
