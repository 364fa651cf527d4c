"""From a lane to an exact minimum, and its status. These steps end every estimator.

A fit is *exact* if half the rows or more lie on it, so that its scale is 0. The search only says
that its scale has vanished, and all else about that is decided here.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxmm._core.arrays import (
    ByRow,
    Coefs,
    Flag,
    Integer,
    RowMask,
    Scalar,
    dot,
    either,
    epsilon,
    indicator,
    total,
    totals,
)
from jaxmm._core.losses import Loss, SLoss
from jaxmm._core.support import solve_primal
from jaxmm._engine import newton
from jaxmm._engine.basis import Basis
from jaxmm._engine.constants import SHARED
from jaxmm._engine.exploration import lowest_minimum
from jaxmm._engine.objective import Objective
from jaxmm._engine.problem import Minimum, Problem, first_status, flag
from jaxmm._engine.ranking import keeps_rows
from jaxmm._engine.rounds import sparing_fewer
from jaxmm._records.request import Controls
from jaxmm._records.status import Doubt, Status


class Signs(NamedTuple):
    """What points to an exact fit."""

    vanished: Flag | bool = False  # the scale of the search has
    tied: Flag | bool = False  # more than half of y is one value
    free_lam: bool = False  # λ is not the user's, and may be taken as 0


def lies_on_fit(problem: Problem, r: ByRow) -> RowMask:
    return problem.rows & (jnp.abs(r) <= SHARED.exact_margin * problem.floor)


def decide_exact(objective: Objective, coefs: Coefs, signs: Signs) -> tuple[Coefs, Flag]:
    """Whether the fit near `coefs` is exact, and where to finish it from.

    Any λ > 0 keeps a loss that minimises its own scale off the exact fit, however small the grid's
    end. So there the question is whether most rows lie on a refit without the penalty.
    """
    problem, vanished = objective.problem, jnp.asarray(signs.vanished)
    if objective.loss.fixed_scale or not signs.free_lam:
        return coefs, vanished
    r, active = problem.residuals(coefs), objective.penalty.allowed & (coefs != 0)
    weights = objective.expand(r).weights
    jitter = 8 * epsilon(r) * dot(weights, problem.design**2) + 1e-12
    step = solve_primal(problem.design, weights, jitter, active, dot(weights * r, problem.design))
    refit = objective.penalty.geometry.feasible(coefs + step)
    n, on_fit = map(problem.size, (problem.rows, lies_on_fit(problem, problem.residuals(refit))))
    # As many rows as there are coefficients lie on a fit in any case.
    size = total(indicator(active, r))
    exact = ((2 * (on_fit - size) > n - size) & (size < n))[0]
    return jnp.where(exact, refit, coefs), exact | vanished


def exact_objective(objective: Objective, coefs: Coefs, exact: Flag) -> Objective:
    """If `exact`, the objective that the exact fit minimises: no penalty, on its own columns."""
    floor, penalty = objective.problem.floor, objective.penalty
    needed = (jnp.abs(coefs) > SHARED.exact_margin * floor).at[0].set(True)
    return objective._replace(
        penalty=dataclasses.replace(penalty, allowed=penalty.allowed & (needed | ~exact)),
        lam=jnp.where(exact, 0, objective.lam),
        scale=jnp.where(exact, SHARED.exact_margin**2 * floor, objective.scale),
    )


def is_constant(problem: Problem, coefs: Coefs, r: ByRow, exact: Flag, signs: Signs) -> Flag:
    """A tied value is an exact fit too. It stands unless each of `coefs` gains a row over it."""
    gains = indicator(lies_on_fit(problem, r), r) - indicator(lies_on_fit(problem, problem.y), r)
    better = jnp.sum(jnp.append(problem.weighted(gains), -indicator(coefs[1:] != 0, r))) > 0
    return signs.tied & ~(exact & better)


class Vouched(NamedTuple):
    """What the folds claim for a fit."""

    rows: RowMask  # those that they predict, held out,
    limit: Scalar  # to within this


class _Round(NamedTuple):
    start: newton.Solution
    loss: Loss
    rows: RowMask
    stretch: Scalar  # of the scale
    is_detour: Flag  # its minimum is only the start of the next round
    stands: Flag  # whatever the folds say: the fit is exact, or has been sought again
    is_due: Flag


def polish(
    objective: Objective,
    coefs: Coefs,
    controls: Controls,
    signs: Signs = Signs(),  # noqa: B008
    absorbed: RowMask | None = None,
    vouched: Vouched | None = None,
) -> Minimum:
    """The minimum that is reached from `coefs`, by way of the one without any `absorbed` rows.

    Those that it rejects outright stay rejected, and the others come back. If it has lost many of
    the rows that the folds have `vouched` for, it is not their model, and is sought again.
    """
    problem, one = objective.problem, jnp.ones_like(objective.scale)
    yes, no = jnp.array(True), jnp.array(False)
    coefs, is_exact = decide_exact(objective, coefs, signs)
    final = exact_objective(objective, coefs, is_exact)

    def one_round(state: _Round) -> _Round:
        scale, lam = final.scale * state.stretch, final.lam / state.stretch**2
        own = Objective(problem.among(state.rows), state.loss, scale, final.penalty, lam)
        found = newton.minimize(own, state.start.coefs, controls)
        found = found._replace(n_steps=state.start.n_steps + found.n_steps)
        onward = _Round(found, state.loss, problem.rows, one, no, state.stands, state.is_detour)
        if vouched is None:
            return onward
        within = problem.rows & (jnp.abs(problem.residuals(found.coefs)) <= vouched.limit)
        kept, owed = totals(*(indicator(problem.counted(x), one) for x in (within, vouched.rows)))
        is_lost = ~(state.is_detour | state.stands | keeps_rows(kept, owed)[0])
        again = found._replace(coefs=coefs)
        return lax.cond(is_lost, lambda: _recovery(final, again, vouched), lambda: onward)

    out = jnp.zeros_like(problem.rows) if absorbed is None else absorbed & ~is_exact
    start = newton.Solution(coefs, jnp.int32(0), no)
    first = _Round(start, final.loss, problem.rows & ~out, one, jnp.any(out), is_exact, yes)
    (coefs, n_steps, converged), loss, *_ = lax.while_loop(lambda x: x.is_due, one_round, first)

    objective = objective._replace(loss=loss)
    r, scale = problem.residuals(coefs), objective.scale
    if not objective.loss.fixed_scale:
        scale = objective.expand(r).scale[0]
        is_exact |= scale <= problem.floor
    constant = is_constant(problem, coefs, r, is_exact, signs)
    status = first_status(
        (is_exact | constant, Status.EXACT_FIT), (~converged, Status.NOT_CONVERGED)
    )
    coefs = jnp.where(constant, 0, coefs)
    return Minimum(coefs, objective.loss, final.lam, scale, status, n_steps, jnp.int32(0))


def _recovery(objective: Objective, start: newton.Solution, vouched: Vouched) -> _Round:
    """The round that leads back to the model of the folds.

    ADMM's coefficients lag behind its fitted values, and if the noise is slight they can miss every
    row. An MM loss is flat there, and the penalty pulls them to 0. So the vouched rows are fitted
    first, at a scale so large that the loss is nearly their sum of squares.

    An S loss is never flat, but may prefer to pass through half the rows. Its scale must then
    answer for more of them.
    """
    problem, loss, yes, no = objective.problem, objective.loss, jnp.array(True), jnp.array(False)
    if isinstance(loss, SLoss):
        loss = sparing_fewer(loss, problem, problem.rows & ~vouched.rows)
        return _Round(start, loss, problem.rows, jnp.ones_like(objective.scale), no, yes, yes)
    misses = jnp.abs(problem.residuals(start.coefs)) / objective.scale
    stretch = jnp.max(misses, where=vouched.rows, initial=1)
    return _Round(start, loss, vouched.rows, stretch, yes, yes, yes)


def to_lowest(
    robust: Minimum,
    objective: Objective,
    basis: Basis,
    controls: Controls,
    others: Float[Array, "others k"] | None = None,
    free_lam: bool = False,
) -> Minimum:
    """The step of `rank_by="objective"`, from the `robust` minimum and any `others`.

    An exact fit stands.
    """
    known = robust.coefs[None] if others is None else jnp.concatenate([robust.coefs[None], others])
    coefs, n_steps = lowest_minimum(objective, basis, known, controls)
    doubts = robust.doubts | _disputed(objective, robust.coefs, coefs)
    lowest = polish(objective, coefs, controls, Signs(free_lam=free_lam))
    return either(robust.exact, robust, lowest.after(robust.n_steps + n_steps).doubted(doubts))


def _disputed(objective: Objective, robust: Coefs, lowest: Coefs) -> Integer:
    """Whether one of the two minima keeps a row that the other plainly rejects."""
    problem = objective.problem
    before, now = (jnp.abs(problem.residuals(coefs)) for coefs in (robust, lowest))
    # An in-sample scale is too small on wide data, where the objective's comes from held-out rows.
    far = SHARED.rejection * jnp.maximum(objective.scale, objective.expand(before).scale)
    disputed = (jnp.minimum(before, now) < far) & (jnp.abs(before - now) > far)
    return flag(Doubt.OTHER_MINIMUM, jnp.any(problem.rows & disputed))
