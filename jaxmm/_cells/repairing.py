"""Cleaning rows by what was learnt. Each row is treated on its own."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmm._cells import judging
from jaxmm._cells.factors import RANK
from jaxmm._cells.gaussian import Gaussian, fill, surprises

# The factors used in each round: few at first, as many would spread a spike over its row. All but
# the last rounds only gather suspects, since a large spike hides the smaller ones.
_RANKS = 2, 6, RANK, RANK, RANK, RANK, RANK
_JUDGING_ROUNDS = 2
_FINE_STEPS = 24
# A spike too small to flag would throw its neighbour's replacement far out. This many deviations
# from the factors' prediction is as far as it may go.
_LEEWAY = 10


class Relations(NamedTuple):
    """What the columns are like, and how they go together."""

    units: Array  # (p,), their robust deviations; 0 for a constant. The rest is in these units.
    spreads: Array  # (p,), of a good cell about its prediction
    roughness: Array  # (p,), of a cell about the middle of its neighbours
    cutoff: Array  # ()
    coarse: Gaussian  # by factors alone. It judges, as no spike can spoil its neighbours' verdict.
    fine: Gaussian  # by the neighbouring columns too. It replaces.


def repair_cells(relations: Relations, centred: Array) -> tuple[Array, Array]:
    """Which cells of `centred` (n, p) are bad or missing, and an array with their replacements."""
    units, spreads, roughness, cutoff, coarse, fine = relations
    cells, known, _ = table = judging.tabulate(centred, units)
    limits, factors = cutoff * spreads, jnp.arange(len(coarse.basis), dtype=jnp.int32)[:, None]

    def reconsider(turn: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        filled, suspects, _ = state
        rank = jnp.asarray(_RANKS, jnp.int32)[turn]
        model = coarse._replace(basis=jnp.where(factors < rank, coarse.basis, 0))
        filled = fill(model, filled, suspects | ~known, judging.STEPS)
        surprise = surprises(model, filled)
        predicted = filled - surprise
        sizes, deviation = judging.prominence(cells - predicted, spreads, known, suspects)
        suspects |= judging.worst_of_row(surprise, limits, known) & (rank == RANK)
        flagged = (sizes > cutoff) | (suspects & (turn < len(_RANKS) - _JUDGING_ROUNDS))
        flagged &= ~judging.agree(model, table, filled, limits)
        flagged &= ~judging.lie_on_curve(table, filled, roughness, cells - predicted)
        return jnp.where(flagged | ~known, predicted, cells), flagged, deviation

    suspects = judging.far_from_median(table, cutoff)
    start = jnp.where(suspects, 0, cells), suspects, jnp.zeros_like(cells)
    filled, flagged, deviation = lax.fori_loop(0, len(_RANKS), reconsider, start)
    change = fill(fine, filled, flagged | ~known, _FINE_STEPS) - filled
    filled = filled + jnp.clip(change, -_LEEWAY * deviation, _LEEWAY * deviation)
    flagged &= jnp.abs(cells - filled) > limits[None] / 2  # or the better model bears the cell out
    return flagged | ~jnp.isfinite(centred) | (~known & (units > 0)[None]), units[None] * filled
