"""The chosen numbers of the Newton finish, and of the wide search for the lowest minimum."""

import dataclasses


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
