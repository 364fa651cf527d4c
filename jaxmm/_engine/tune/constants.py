"""The chosen numbers of the search for the scale and λ."""

import dataclasses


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
    # With a dense penalty it may give up this share of the rows, beyond those that are rejected.
    guided_spare: float = 0.1


TUNING = Tuning()
