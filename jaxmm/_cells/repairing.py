"""Learning the columns' relations from rows with bad cells, and cleaning each row by them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmm._cells import judging
from jaxmm._cells.factors import RANK, Components, improve, no_factors, on_factors, on_neighbours
from jaxmm._cells.gaussian import Gaussian, fill, surprises
from jaxmm._cells.judging import Features, allowance, allowing_features, typical_size
from jaxmm._core.arrays import ByColumn, Scalar, divide, saturate
from jaxmm._core.scales import count, median

# The factors used in each round: few at first, as many would spread a spike over its row. All but
# the last rounds only gather suspects, since a large spike hides the smaller ones.
_RANKS = 2, 6, RANK, RANK, RANK, RANK, RANK
_JUDGING_ROUNDS = 2
_FINE_STEPS = 24
# A spike too small to flag would throw its neighbour's replacement far out. This many deviations
# from the factors' prediction is as far as it may go.
_LEEWAY = 10
# The most factors in each round of learning. More at once would be spent on the spikes.
_LEARNING_RANKS = 0, 0, 1, 2, 4, 8, RANK, RANK
# The share of the cutoff from which a cell is not learnt from. Leaving out a good one costs little.
_WARY = 0.6
_MOST_LEVERAGE = 0.75
_LEAST_SPREAD = 1e-4  # in a column's units; less may be rounding error


class Relations(NamedTuple):
    """What the columns are like, and how they go together."""

    units: ByColumn  # their robust deviations; 0 for a constant. The rest is in these units.
    spreads: ByColumn  # of a good cell about its prediction
    roughness: ByColumn  # of a cell about the middle of its neighbours
    cutoff: Scalar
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


class _State(NamedTuple):
    filled: Array  # (n, p), with predictions in the place of suspects and of unknown cells
    suspects: Array  # (n, p)
    factors: Components
    spreads: Array  # (p,)
    features: Features
    deviations: Array  # (n, p), from the predictions,
    sizes: Array  # and in spreads before any feature has widened them


def learn(X: Array, mask: Array, cutoff: Array) -> tuple[Array, Relations]:
    """The columns' medians and relations, from the rows of X (n, p) in `mask`.

    Constant columns after the last, like masked rows, change nothing.
    """
    finite = mask[:, None] & jnp.isfinite(X)
    medians = median(jnp.where(finite, X, 0), finite, 0)
    centred = jnp.where(finite, X - medians, jnp.nan)
    units, tied, features = _units(X, centred, finite, cutoff)
    cells, known, _ = table = judging.tabulate(centred, units)
    roughness = typical_size(judging.bumps(table, cells), known)
    # However well the other columns predict a dummy, either of its values is plausible.
    least = jnp.where(tied, 1, jnp.full_like(units, _LEAST_SPREAD))

    def refine(turn: Array, state: _State) -> _State:
        factors = improve(
            state.factors, state.filled, known, jnp.asarray(_LEARNING_RANKS, jnp.int32)[turn]
        )
        good = known & ~state.suspects
        model = on_factors(cells, good, factors, state.spreads)
        filled = fill(model, state.filled, ~good, judging.STEPS)
        on_trial = judging.worst_of_row(surprises(model, filled), cutoff * state.spreads, good)
        filled = fill(model, filled, ~good | on_trial, judging.STEPS)
        # A cell that was learnt from has drawn its prediction towards itself.
        leverages = jnp.where(good, jnp.minimum(factors.leverages, _MOST_LEVERAGE), 0)
        predicted = filled - surprises(model, filled) / (1 - leverages)
        deviations = cells - predicted

        narrow = jnp.where(units > 0, jnp.maximum(typical_size(deviations, known), least), 0)
        sizes, _ = judging.prominence(deviations, narrow, known, state.suspects)
        spreads, features = allowing_features(narrow, state.features, deviations, X, sizes > cutoff)
        limits = cutoff * spreads
        still = state.suspects & (jnp.abs(deviations) > limits[None])
        suspects = sizes * divide(narrow, limits)[None] > _WARY
        suspects |= still & (turn < len(_LEARNING_RANKS) - _JUDGING_ROUNDS)
        suspects &= ~judging.agree(model, table, filled, limits)
        suspects &= ~judging.lie_on_curve(
            table, jnp.where(good, cells, filled), roughness, deviations
        )
        filled = jnp.where(suspects | ~known, predicted, cells)
        return _State(filled, suspects, factors, spreads, features, deviations, sizes)

    suspects = judging.far_from_median(table, cutoff)
    filled, factors = jnp.where(suspects, 0, cells), no_factors(cells, known)
    start = _State(filled, suspects, factors, least, features, cells, cells)
    last = lax.fori_loop(0, len(_LEARNING_RANKS), refine, start)
    filled, suspects, factors, spreads = last[:4]
    coarse = on_factors(cells, known & ~suspects, factors, spreads)
    fine = on_neighbours(filled, known & ~suspects, factors, spreads)
    spreads *= allowance(cells, last.deviations, last.sizes, spreads, known)
    medians = jnp.where(jnp.any(finite, axis=0), medians[0], jnp.nan)
    return medians, Relations(units, spreads, roughness, cutoff, coarse, fine)


def _units(X: Array, centred: Array, finite: Array, cutoff: Array) -> tuple[Array, Array, Features]:
    """Each column's robust deviation, whether half its cells or more are tied, and its feature."""
    centred = jnp.where(finite, saturate(centred), 0)
    off = centred != 0
    tied = 2 * count(off, 0) <= count(finite, 0)
    units = saturate(typical_size(centred, jnp.where(tied, off, finite)))
    table = judging.tabulate(jnp.where(finite, centred, jnp.nan), units)
    far = judging.far_from_median(table, cutoff) | (off & ~table.known)
    none = Features(jnp.zeros_like(units), jnp.zeros_like(units))
    units, (counts, sizes) = allowing_features(units, none, centred, X, far)
    return units, tied[0], Features(counts, divide(sizes, units))
