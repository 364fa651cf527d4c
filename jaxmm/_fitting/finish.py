"""One fit in standardised units, and the steps that end every estimator."""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmm._core.arrays import dot, epsilon, indicator, total
from jaxmm._core.losses import Loss
from jaxmm._fitting.faults import first_status
from jaxmm._solvers.newton import Precision, finish
from jaxmm._solvers.objective import Objective
from jaxmm._solvers.problem import Lanes, Problem, Task
from jaxmm._solvers.support import solve_primal
from jaxmm._status import Status
from jaxmm._tuning.absorbed import finish_without

# Within this many floors, a residual or a coefficient of an exact fit counts as 0.
EXACT_MARGIN = 10


class Grid(NamedTuple):
    """What becomes `Fit.path`."""

    lams: Array
    coefs: Array
    chosen: Array
    cv_loss: Array
    cv_se: Array

    def thinned(self, size: int) -> "Grid":
        """`size` points, evenly spread but for one that moves to the chosen λ."""
        last = len(self.lams) - 1
        if size > last:
            return self
        index = jnp.array([round(i * last / (size - 1)) for i in range(size)], jnp.int32)
        distances = jnp.abs(index - self.chosen) * jnp.where(index == 0, last, 1)  # λ_max stays
        slot = lax.argmin(distances, 0, jnp.int32)
        index = index.at[slot].set(self.chosen)
        lams, coefs, _, cv_loss, cv_se = self
        return Grid(lams[index], coefs[index], slot, cv_loss[index], cv_se[index])


class Stage(NamedTuple):
    coefs: Array
    loss: Loss
    lam: Array
    scale: Array  # at which an MM loss was minimised; for other losses, the one to report
    status: Array
    n_steps: Array
    grid: Grid | None
    doubts: Array  # those that the search raised
    held_out: Array | None = None  # (n,), each row's residual from a fit to the others
    known_scale: Array | None = None  # if not 0, what to report in place of the loss's own
    start: Array | None = None  # (k,), the fit that the columns' scales were measured by

    def with_scale(self, own: Array) -> "Stage":
        if self.known_scale is None:
            return self._replace(scale=own)
        known = (self.known_scale > 0) & ~self.exact
        return self._replace(scale=jnp.where(known, self.known_scale, own))

    @property
    def exact(self) -> Array:
        return self.status == int(Status.EXACT_FIT)


class Tuned(NamedTuple):
    """A finished penalised fit, with what an estimator built on it needs."""

    stage: Stage
    task: Task
    chosen: Lanes  # each fold's solution at the chosen λ
    proven: Array | float = math.inf  # see `Starts`


def lies_on_fit(problem: Problem, r: Array) -> Array:
    return problem.rows & (jnp.abs(r) <= EXACT_MARGIN * problem.floor)


def as_exact(objective: Objective, coefs: Array, exact: Array) -> Objective:
    """If `exact`, the objective that the exact fit minimises: no penalty, on its own columns."""
    floor, penalty = objective.problem.floor, objective.penalty
    needed = (jnp.abs(coefs) > EXACT_MARGIN * floor).at[0].set(True)
    return objective._replace(
        penalty=dataclasses.replace(penalty, allowed=penalty.allowed & (needed | ~exact)),
        lam=jnp.where(exact, 0, objective.lam),
        scale=jnp.where(exact, EXACT_MARGIN**2 * floor, objective.scale),
    )


def probe_exact(objective: Objective, coefs: Array) -> tuple[Array, Array]:
    """Whether most rows lie on an unpenalised refit of `coefs`, and that refit if so.

    Any λ > 0 keeps a scale-minimising fit off the exact one, however small the grid's end.
    """
    problem = objective.problem
    r, active = problem.residuals(coefs), objective.penalty.allowed & (coefs != 0)
    weights = objective.expand(r).weights
    damping = 8 * epsilon(r) * dot(weights, problem.design**2) + 1e-12
    pull = dot(weights * r, problem.design)
    refit = coefs + solve_primal(problem.design, weights, damping, active, pull)
    refit = objective.penalty.geometry.feasible(refit)
    n, on_fit = map(problem.size, (problem.rows, lies_on_fit(problem, problem.residuals(refit))))
    # As many rows as there are coefficients lie on a fit in any case.
    size = total(indicator(active, r))
    exact = ((2 * (on_fit - size) > n - size) & (size < n))[0]
    return jnp.where(exact, refit, coefs), exact


def conclude(
    objective: Objective,
    coefs: Array,
    exact: Array,
    tied: Array,
    precision: Precision,
    absorbed: Array | None = None,
) -> Stage:
    """Finish `coefs`. `exact` says that the scale has vanished, and `tied` that y's MAD has."""
    problem = objective.problem
    final = as_exact(objective, coefs, exact)
    if absorbed is None:
        solution = finish(final, coefs, precision)
    else:
        solution = finish_without(final, coefs, absorbed & ~exact, precision)
    coefs, scale = solution.coefs, objective.scale
    r = problem.residuals(coefs)
    lam = jnp.where(exact, 0, objective.lam)
    if not objective.loss.fixed_scale:
        scale = objective.expand(r).scale[0]
        exact |= scale <= problem.floor
    # The tied value is an exact fit too, and stands unless columns earn their place against it.
    gains = indicator(lies_on_fit(problem, r), r) - indicator(lies_on_fit(problem, problem.y), r)
    earned = jnp.sum(problem.weighted(gains)) > jnp.sum(indicator(coefs[1:] != 0, r))
    constant = tied & ~(exact & earned)
    status = first_status(
        (exact | constant, Status.EXACT_FIT), (~solution.converged, Status.NOT_CONVERGED)
    )
    coefs = jnp.where(constant, 0, coefs)
    return Stage(coefs, objective.loss, lam, scale, status, solution.n_steps, None, jnp.int32(0))


def after(stage: Stage, n_steps: Array, converged: Array, doubts: Array | int = 0) -> Stage:
    """Count in the search that led to `stage`."""
    unsettled = (stage.status == 0) & ~converged
    status = jnp.where(unsettled, jnp.int32(Status.SEARCH_NOT_CONVERGED), stage.status)
    n_steps += stage.n_steps
    return stage._replace(status=status, n_steps=n_steps, doubts=stage.doubts | doubts)
