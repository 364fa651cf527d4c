"""Proximal IRLS for all folds and all λ at once, to the accuracy that tuning needs."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmm._core.arrays import total
from jaxmm._core.losses import Expansion, MLoss
from jaxmm._solvers import admm
from jaxmm._solvers.problem import Lanes, Task, take_lanes

STEPS_PER_REWEIGHTING = 6
# Lanes descend on their own at first, so that a start is judged by where it leads.
_REWEIGHTINGS_ALONE = 3
# After this many, new weights are blended in ever more gently, which ends any cycle.
_REWEIGHTINGS_UNDAMPED = 15
# A bounded loss charges at most n for giving up on all rows, which a strong signal's penalty can
# exceed. So a solution replaces another only if it keeps this share of its total weight.
_LEAST_KEPT = 0.75


class Effort(NamedTuple):
    tolerance: Array | float  # movement of the fitted values in a reweighting, in scales
    max_steps: Array | int
    exchange: Array | bool  # whether a lane may adopt a better solution from its fold


class Descent(NamedTuple):
    lanes: Lanes
    n_steps: Array
    converged: Array


class _State(NamedTuple):
    iterate: admm.Iterate
    weights: Array
    scale: Array
    kept: Array  # the total weight that each lane had when the exchange began
    adopted: Array  # the objective of the last solution that each lane adopted
    n_reweightings: Array
    converged: Array


def descend(task: Task, lams: Array, scale: Array, starts: Lanes, effort: Effort) -> Descent:
    """Minimise loss + λ P in each lane from its start. `lams` is (folds, lanes, 1)."""
    problem, basis, rows, loss, penalty, _ = task
    damping, y = basis.damping[None, None], problem.y[None, None]
    n = total(rows.astype(y.dtype))
    lane = lax.broadcasted_iota(jnp.int32, lams.shape, 1)

    def reweight(state: _State) -> _State:
        alone = state.n_reweightings < _REWEIGHTINGS_ALONE
        r = y - state.iterate.fitted / damping
        local = loss.expand(r, rows, state.scale)
        # A rare column's rows look like outliers until it is selected, and so never pull it in.
        # Every other lane hears them out at first, and the exchange spreads what comes of it.
        heard = alone & (lane % 2 == 1) & problem.rare_rows[None, None] & rows
        huber = jnp.where(heard, local.scale / jnp.maximum(jnp.abs(r), local.scale), 0)
        blend = jnp.minimum(1, _REWEIGHTINGS_UNDAMPED / (state.n_reweightings + 1).astype(y.dtype))
        weights = state.weights + blend**2 * (jnp.maximum(local.weights, huber) - state.weights)
        # An S-estimator's scale collapses at small λ, and its tolerance must not follow.
        unit = jnp.maximum(local.scale, scale / 3)
        surrogate = penalty.as_elastic_net(jnp.abs(state.iterate.coefs))
        strength = lams / local.stiffness
        pace = jnp.where(alone, 0, blend)
        iterate, movement = admm.advance(
            basis,
            y[0, 0],
            weights,
            surrogate,
            strength,
            unit,
            state.iterate,
            STEPS_PER_REWEIGHTING,
            pace,
        )

        actual = loss.expand(problem.residuals(iterate.coefs), rows, local.scale)
        size = total(penalty.value(jnp.abs(iterate.coefs)))
        # Until ADMM converges, z fits worse than u. A lane gets the benefit of that doubt.
        own = jnp.minimum(actual.value, local.value) + lams * size
        kept = jnp.where(alone, total(local.weights), state.kept)
        # One that has given up on its rows would creep towards the null fit, and may jump there.
        owed = jnp.where(total(local.weights) < _LEAST_KEPT * kept, 0, kept)
        no_worse = _offers(actual, size, lams, _LEAST_KEPT * owed) <= actual.merit + lams * size
        offers = jnp.where(no_worse, actual.value.mT + lams * size.mT, jnp.inf)
        best = jnp.min(offers, 2, keepdims=True)
        # ADMM is not monotone, so without this memory a lane could adopt one offer for ever.
        beaten = effort.exchange & ~alone & (best < 0.999 * jnp.minimum(own, state.adopted))
        adopted = jnp.where(beaten, best, state.adopted)
        source = jnp.where(beaten[..., 0], lax.argmin(offers, 2, jnp.int32), lane[..., 0])
        iterate = admm.Iterate(*(take_lanes(part, source) for part in iterate))

        # A mean, so that a few slow lanes do not hold up the rest.
        unsettled = movement / (n * jnp.square(effort.tolerance * unit + problem.floor / 8))
        converged = ~alone & (jnp.mean(jnp.minimum(unsettled, 10)) < 1)
        n_reweightings = state.n_reweightings + 1
        return _State(iterate, weights, local.scale, kept, adopted, n_reweightings, converged)

    def unfinished(state: _State) -> Array:
        return ~state.converged & (state.n_reweightings * STEPS_PER_REWEIGHTING < effort.max_steps)

    fitted = damping * (y - starts.residuals)
    zeros = jnp.zeros_like(fitted)
    iterate = admm.Iterate(
        starts.coefs, jnp.zeros_like(starts.coefs), fitted, zeros, jnp.ones_like(lams)
    )
    start = _State(
        iterate,
        zeros,
        jnp.broadcast_to(scale, lams.shape),
        jnp.zeros_like(lams),
        jnp.full_like(lams, jnp.inf),
        jnp.int32(0),
        problem.trivial,
    )
    end = lax.while_loop(unfinished, reweight, start)
    lanes = Lanes(end.iterate.coefs, y - end.iterate.fitted / damping)
    return Descent(lanes, end.n_reweightings * STEPS_PER_REWEIGHTING, end.converged)


def best_candidates(
    task: Task, candidates: Lanes, local: Expansion, lams: Array, incumbent: Array
) -> Array:
    """(folds, lanes): for each λ and fold, the best candidate that may replace the `incumbent`."""
    size = total(task.penalty.value(jnp.abs(candidates.coefs)))
    kept = total(local.weights)[:, incumbent, None]
    return lax.argmin(_offers(local, size, lams, _LEAST_KEPT * kept), 2, jnp.int32)


def best_lane(task: Task, lanes: Lanes, lam: Array, scale: Array, incumbent: Array) -> Array:
    """Of one fold's `lanes` at one λ, the lowest that the `incumbent` would adopt, or itself."""
    local = task.loss.expand(task.problem.residuals(lanes.coefs), task.rows, scale)
    size = total(task.penalty.value(jnp.abs(lanes.coefs)))
    # Under a concave penalty the minima differ in their columns, which merit is no judge of, and
    # dropping a column costs weight. Any that keeps half may then win.
    concave, kept = task.penalty.concave, total(local.weights)[:, incumbent, None]
    merits = _offers(local, size, lam, (0.5 if concave else _LEAST_KEPT) * kept)[0, 0]
    values = (local.value + lam * size)[0, :, 0]
    limit = jnp.inf if concave else merits[incumbent]
    offers = jnp.where(jnp.isfinite(merits) & (merits <= limit), values, jnp.inf)
    # The margin lets an MM fit at its tuned λ stay the tuned fit.
    margin = 0.999 if isinstance(task.loss, MLoss) else 1
    beaten = jnp.min(offers) < margin * values[incumbent]
    return jnp.where(beaten, lax.argmin(offers, 0, jnp.int32), incumbent)


def _offers(local: Expansion, size: Array, lams: Array, least_weight: Array) -> Array:
    """[fold, λ, candidate]: the penalised merit of those whose total weight is enough."""
    keeps_enough = total(local.weights).mT >= least_weight
    return jnp.where(keeps_enough, local.merit.mT, jnp.inf) + lams * size.mT
