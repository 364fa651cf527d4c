"""The steps that end every estimator."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxmm._core.arrays import either, indicator, totals
from jaxmm._core.losses import Loss, SLoss
from jaxmm._core.shapes import Coefs, Flag, Integer, RowMask, Scalar
from jaxmm._engine.polish import exact, newton
from jaxmm._engine.polish.exact import Signs
from jaxmm._engine.polish.exploration import lowest_minimum
from jaxmm._engine.problem.basis import Basis
from jaxmm._engine.problem.constants import SHARED
from jaxmm._engine.problem.flags import first_status, flag
from jaxmm._engine.problem.minimum import Minimum
from jaxmm._engine.problem.objective import Objective
from jaxmm._engine.solve.ranking import keeps_rows
from jaxmm._engine.tune.guidance import sparing_fewer
from jaxmm._records.doubts import Doubt
from jaxmm._records.request import Controls
from jaxmm._records.status import Status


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
    coefs, is_exact = exact.decide(objective, coefs, signs)
    final = exact.objective_of(objective, coefs, is_exact)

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
    constant = exact.is_constant(problem, coefs, r, is_exact, signs)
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
