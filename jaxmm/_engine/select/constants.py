"""The chosen numbers of the choice of λ, and of the doubts about it."""

import dataclasses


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
