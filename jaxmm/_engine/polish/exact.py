"""Whether a fit is exact: half the rows or more lie on it, so that the scale is 0.

The search only says that its scale has vanished. All else is decided here.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp

from jaxmm._core.arrays import dot, epsilon, indicator, total
from jaxmm._core.shapes import ByRow, Coefs, Flag, RowMask
from jaxmm._core.support import solve_primal
from jaxmm._engine.problem.constants import SHARED
from jaxmm._engine.problem.objective import Objective
from jaxmm._engine.problem.task import Problem


class Signs(NamedTuple):
    """What points to an exact fit."""

    vanished: Flag | bool = False  # the scale of the search has
    tied: Flag | bool = False  # more than half of y is one value
    free_lam: bool = False  # λ is not the user's, and may be taken as 0


def lies_on_fit(problem: Problem, r: ByRow) -> RowMask:
    return problem.rows & (jnp.abs(r) <= SHARED.exact_margin * problem.floor)


def decide(objective: Objective, coefs: Coefs, signs: Signs) -> tuple[Coefs, Flag]:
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


def objective_of(objective: Objective, coefs: Coefs, exact: Flag) -> Objective:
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
