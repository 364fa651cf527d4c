"""The chosen numbers of the descent. Most set its speed, and not its limit."""

import dataclasses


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
