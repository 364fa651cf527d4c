"""The chosen numbers that several stages share."""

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
