"""The chosen numbers of the choice of λ, and of the doubts about it."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Selection:
    # A user's grid has missed something if its out-of-fold scale is this much above the best.
    missed: float = 1.05
    # Errors above this share of the spread of y leave bad rows nothing to stand out from.
    weak: float = 0.75


SELECTION = Selection()
