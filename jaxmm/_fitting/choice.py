"""From a search to one fit: the choice of λ, or the solution at the user's."""

import jax.numpy as jnp
from jax import Array, lax

from jaxmm._core.arrays import pick
from jaxmm._doubts import Doubt
from jaxmm._fitting.doubts import flag
from jaxmm._fitting.finish import Grid, Tuned, after, conclude, probe_exact
from jaxmm._fitting.given import at_given_lams
from jaxmm._fitting.lowest import to_lowest
from jaxmm._fitting.preparation import Prepared
from jaxmm._fitting.request import Controls, Settings
from jaxmm._solvers.objective import Objective
from jaxmm._tuning.absorbed import absorbed_rows
from jaxmm._tuning.rules import choose_lam
from jaxmm._tuning.search import Plan, Sweep, ends_too_soon
from jaxmm._tuning.validation import first_held_out

_MISSED = 1.05  # a grid whose out-of-fold scale is this much above the best has missed something


def settle(
    prepared: Prepared,
    automatic: Sweep,
    exact: Array,
    tied: Array,
    settings: Settings,
    controls: Controls,
    plan: Plan,
) -> Tuned:
    """Choose λ from the `automatic` sweep, or from one over the user's, and finish there."""
    task, lam, _, init = prepared
    found = automatic if lam is None else at_given_lams(task, automatic, lam, init, plan)
    index, grid, at_edge = jnp.int32(0), None, jnp.array(False)
    if lam is None or lam.ndim:
        scores = found.validation
        index = choose_lam(task, found, settings.rule, plan.scoring)
        grid = Grid(found.lams, found.lanes.coefs[0], index, scores.loss, scores.standard_error)
        grid = grid.thinned(settings.n_lams) if lam is None else grid
        at_edge = ends_too_soon(scores) if lam is None else _misses_the_best(found, automatic)
        if settings.rule == "bic":  # which seldom wants the λ that predicts best
            at_edge &= pick(found.lams, index) == jnp.min(found.lams)
    closest = pick(automatic.lanes.coefs[0], lax.argmin(automatic.validation.scale, 0, jnp.int32))
    coefs = jnp.where(exact, closest, pick(found.lanes.coefs[0], index))
    whole = task.whole
    objective = Objective(
        whole.problem, task.loss, found.scale, task.full_penalty, pick(found.lams, index)
    )
    probe = lam is None and not task.loss.fixed_scale
    if probe:
        coefs, probed = probe_exact(objective, coefs)
        exact |= probed
    absorbed = None
    if task.loss.fixed_scale:  # any other would lower its scale, and give up good rows too
        absorbed = absorbed_rows(task, automatic, coefs, plan.scoring)
    stage = conclude(objective, coefs, exact, tied, controls.precision, absorbed)
    if settings.lowest:
        others = automatic.lanes.coefs.reshape(-1, len(coefs))
        stage = to_lowest(stage, objective, whole.basis, controls, others, probe)
    chosen = found.lanes.take(index[None])
    stage = stage._replace(grid=grid, held_out=first_held_out(whole, chosen, plan.scoring))
    stage = after(stage, found.n_steps, found.converged, flag(Doubt.LAM_AT_EDGE, at_edge))
    return Tuned(stage, task, chosen)


def _misses_the_best(given: Sweep, automatic: Sweep) -> Array:
    """Whether the automatic grid found a better λ beyond an end of the user's."""
    best = pick(automatic.lams, automatic.validation.leader)
    beyond = (best < jnp.min(given.lams)) | (best > jnp.max(given.lams))
    own, other = (jnp.min(found.validation.scale) for found in (given, automatic))
    return beyond & (own > _MISSED * other)
