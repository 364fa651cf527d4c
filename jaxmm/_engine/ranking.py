"""The one test of whether a local minimum may replace another."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jaxmm._core.arrays import ByLane, LaneCoefs, Scalar, total
from jaxmm._core.losses import Expansion
from jaxmm._core.penalties import costs
from jaxmm._engine.constants import SOLVER
from jaxmm._engine.problem import Task

_ByBidder = Float[Array, "folds #bidders 1"]


class Standing(NamedTuple):
    """What is known of each lane's solution."""

    value: ByLane
    merit: ByLane
    size: ByLane  # its penalty, without λ
    kept: ByLane  # the sum of its weights


def keeps_rows(kept: Array, owed: Array) -> Array:
    """Whether a solution that keeps the weight `kept` may replace one that keeps `owed`."""
    return kept >= SOLVER.least_kept * owed


def standing(task: Task, coefs: LaneCoefs, local: Expansion) -> Standing:
    return Standing(local.value, local.merit, total(costs(task.penalty, coefs)), local.kept)


def best_offer(
    offers: Standing, lams: _ByBidder, kept: _ByBidder, merit: _ByBidder | float
) -> tuple[_ByBidder, Int[Array, "folds #bidders"]]:
    """For each of `lams`, the lowest objective that a lane of its fold offers, and whose it is.

    An offer counts only if it may replace a solution that keeps the weight `kept` and has this
    penalised `merit`: it must keep nearly as much, and be no worse. Without any, the objective is
    infinite.
    """
    penalty = lams * offers.size.mT
    valid = keeps_rows(offers.kept.mT, kept) & (offers.merit.mT + penalty <= merit)
    objectives = jnp.where(valid, offers.value.mT + penalty, jnp.inf)
    return jnp.min(objectives, 2, keepdims=True), lax.argmin(objectives, 2, jnp.int32)


def best_starts(offers: Standing, lams: _ByBidder, kept: _ByBidder) -> Int[Array, "folds #bidders"]:
    """For each of `lams`, the lane of best merit among those that keep enough of `kept`."""
    return best_offer(offers._replace(value=offers.merit), lams, kept, jnp.inf)[1]


def best_lane(
    task: Task, coefs: LaneCoefs, lam: Scalar, scale: Scalar, incumbent: Int[Array, "1"]
) -> Int[Array, "1"]:
    """Of one fold's solutions at one λ, the `incumbent` or the one that replaces it."""
    lanes = standing(task, coefs, task.expand(task.problem.residuals(coefs), scale))
    own, lams = Standing(*(part[:, incumbent] for part in lanes)), lam.reshape(1, 1, 1)
    if task.penalty.concave:
        # Its minima differ in their columns, which merit is no judge of, and dropping a column
        # costs weight. Any that keeps half may then win.
        lowest, lane = best_offer(lanes, lams, own.kept / (2 * SOLVER.least_kept), jnp.inf)
    else:
        lowest, lane = best_offer(lanes, lams, own.kept, own.merit + lam * own.size)
    margin = SOLVER.least_gain if task.loss.fixed_scale else 1
    return jnp.where((lowest < margin * (own.value + lam * own.size))[0, 0], lane[0], incumbent)
