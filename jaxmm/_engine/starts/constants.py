"""The chosen numbers of the starts."""

import dataclasses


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
