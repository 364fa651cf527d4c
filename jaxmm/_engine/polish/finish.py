"""The steps that end every estimator."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxmm._core.arrays import either
from jaxmm._core.shapes import Coefs, Integer, RowMask
from jaxmm._engine.polish import exact, newton
from jaxmm._engine.polish.exact import Signs
from jaxmm._engine.polish.exploration import lowest_minimum
from jaxmm._engine.problem.basis import Basis
from jaxmm._engine.problem.constants import SHARED
from jaxmm._engine.problem.flags import first_status, flag
from jaxmm._engine.problem.minimum import Minimum
from jaxmm._engine.problem.objective import Objective
from jaxmm._records.doubts import Doubt
from jaxmm._records.request import Controls
from jaxmm._records.status import Status


def polish(
    objective: Objective,
    coefs: Coefs,
    controls: Controls,
    signs: Signs = Signs(),  # noqa: B008
    absorbed: RowMask | None = None,
) -> Minimum:
    """The minimum that is reached from `coefs`, by way of the one without any `absorbed` rows.

    Those that it rejects outright stay rejected, and the others come back.
    """
    problem = objective.problem
    coefs, is_exact = exact.decide(objective, coefs, signs)
    final = exact.objective_of(objective, coefs, is_exact)

    def one_round(state: tuple[newton.Solution, Array, Array]) -> tuple:
        last, out, _ = state
        found = newton.minimize(
            final._replace(problem=problem.among(problem.rows & ~out)), last.coefs, controls
        )
        found = found._replace(n_steps=last.n_steps + found.n_steps)
        return found, jnp.zeros_like(out), ~jnp.any(out)

    no = jnp.array(False)
    out = jnp.zeros_like(problem.rows) if absorbed is None else absorbed & ~is_exact
    first = newton.Solution(coefs, jnp.int32(0), no), out, no
    coefs, n_steps, converged = lax.while_loop(lambda state: ~state[2], one_round, first)[0]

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
