"""Learning the columns' relations from rows that hold bad and missing cells."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmm._cells import judging
from jaxmm._cells.factors import RANK, Components, improve, no_factors, on_factors, on_neighbours
from jaxmm._cells.gaussian import fill, surprises
from jaxmm._cells.judging import Features, allowance, allowing_features, typical_size
from jaxmm._cells.repairing import Relations
from jaxmm._core.arrays import divide, saturate
from jaxmm._core.quantiles import count, median

# The most factors in each round. Given more at once, the model would spend them on the spikes.
_RANKS = 0, 0, 1, 2, 4, 8, RANK, RANK
_JUDGING_ROUNDS = 2  # until these last ones, a suspect stays one while it is far out
# The share of the cutoff from which a cell is not learnt from. Leaving out a good one costs little.
_WARY = 0.6
_MOST_LEVERAGE = 0.75
_LEAST_SPREAD = 1e-4  # in a column's units; less may be rounding error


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
        factors = improve(state.factors, state.filled, known, jnp.asarray(_RANKS, jnp.int32)[turn])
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
        suspects |= still & (turn < len(_RANKS) - _JUDGING_ROUNDS)
        suspects &= ~judging.agree(model, table, filled, limits)
        suspects &= ~judging.lie_on_curve(
            table, jnp.where(good, cells, filled), roughness, deviations
        )
        filled = jnp.where(suspects | ~known, predicted, cells)
        return _State(filled, suspects, factors, spreads, features, deviations, sizes)

    suspects = judging.far_from_median(table, cutoff)
    filled, factors = jnp.where(suspects, 0, cells), no_factors(cells, known)
    start = _State(filled, suspects, factors, least, features, cells, cells)
    last = lax.fori_loop(0, len(_RANKS), refine, start)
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
