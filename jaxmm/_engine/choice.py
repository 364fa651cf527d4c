"""From a sweep to one λ: by a rule, or at the values that the user gave."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxmm._core.arrays import (
    ByLam,
    ByRow,
    Coefs,
    Integer,
    Scalar,
    dot,
    indicator,
    pick,
    total,
    weigh,
)
from jaxmm._core.batching import over_batch
from jaxmm._core.losses import EFFICIENCY
from jaxmm._core.penalties import may_exceed_rows
from jaxmm._core.rho import BISQUARE
from jaxmm._engine import ranking
from jaxmm._engine.descent import descend
from jaxmm._engine.objective import Hessian, Objective, inverse, jitter, with_penalty
from jaxmm._engine.problem import GridPath, Lanes, Task, for_all_folds
from jaxmm._engine.ranking import keeps_rows
from jaxmm._engine.rivals import loses_rows
from jaxmm._engine.starts import pruned_starts
from jaxmm._engine.sweep import Sweep, held_out, sweep
from jaxmm._records.request import Controls, Settings

_C = BISQUARE.for_efficiency(EFFICIENCY)


def choose_lam(task: Task, found: Sweep, settings: Settings) -> Integer:
    """The index of the λ that `settings.rule` picks."""
    scores, leader = found.validation, found.validation.leader
    least = pick(scores.loss, leader)
    if settings.rule == "min":
        return _largest(found.lams, scores.loss <= least)
    scale = jnp.maximum(found.least_scale, task.problem.floor)
    # A bounded loss charges so little for a few rows that a sparser fit could drop valid ones.
    eligible = ~loses_rows(task, found, scale, settings)
    if settings.rule == "1se":
        nearly_best = scores.loss <= least + pick(scores.standard_error, leader)
        return _largest(found.lams, eligible & nearly_best)
    criterion = bic(task, found.lams, found.lanes.coefs[0], scale, leader)
    return lax.argmin(jnp.where(eligible, criterion, jnp.inf), 0, jnp.int32)


def _largest(lams: ByLam, allowed: Bool[Array, "lanes"]) -> Integer:
    return lax.argmax(jnp.where(allowed, lams, -1), 0, jnp.int32)


def path_of(found: Sweep, chosen: Integer, size: int) -> GridPath:
    """At most `size` points, evenly spread but for one that moves to the `chosen` λ."""
    scores, last = found.validation, len(found.lams) - 1
    points = found.lams, found.lanes.coefs[0], scores.loss, scores.standard_error
    if size > last:
        return GridPath(*points, chosen)
    index = jnp.array([round(i * last / (size - 1)) for i in range(size)], jnp.int32)
    distances = jnp.abs(index - chosen) * jnp.where(index == 0, last, 1)  # λ_max stays
    slot = lax.argmin(distances, 0, jnp.int32)
    lams, coefs, loss, error = (x[index.at[slot].set(chosen)] for x in points)
    return GridPath(lams, coefs, loss, error, slot)


def held_out_residuals(task: Task, chosen: Lanes, settings: Settings) -> ByRow:
    """Those of the first split, in a single lane, with what a batch shares."""
    residuals = task.problem.residuals_of(chosen)
    return held_out(task, residuals, task.problem.floor, settings).raw[0, 0]


def bic(
    task: Task, lams: ByLam, coefs: Float[Array, "lanes k"], scale: Scalar, leader: Integer
) -> ByLam:
    """Deviance + df · max(log n, 2 log p), for each of `coefs`.

    `scale` comes from held-out rows, so a fit gains little by interpolating. The second price is
    that of Chen and Chen's extended BIC, which the best of many columns of noise cannot pay.
    A bounded deviance charges little for giving up on all rows, so a fit counts only if it keeps
    most of the weight of the `leader`, the one that predicts best.
    """
    problem, penalty = task.problem, task.full_penalty
    rows = problem.counted(problem.rows[None])
    t = problem.residuals(coefs) / scale
    loss = total(weigh(rows, BISQUARE.rho(t, _C)))[:, 0]
    kept = total(weigh(rows, BISQUARE.weight(t, _C)))[:, 0]
    slope, variance = BISQUARE.moments(_C)
    # With this factor a column of noise lowers it by a χ² with one degree of freedom.
    deviance = 2 * slope / variance * problem.multiplicity * loss
    if may_exceed_rows(penalty):
        objective = Objective(problem, task.loss, scale, penalty, lams[0])
        df = over_batch(
            lambda lane: _degrees_of_freedom(objective._replace(lam=lane[0]), lane[1]),
            (lams, coefs),
        )
    else:
        df = total(indicator(coefs[:, 1:] != 0, coefs))[:, 0]
    n, p = (
        task.problem.n_rows * problem.multiplicity,
        jnp.sum(indicator(penalty.allowed[1:], coefs)),
    )
    score = jnp.nan_to_num(deviance + df * jnp.log(jnp.maximum(n, p**2)), nan=jnp.inf)
    return jnp.where(keeps_rows(kept, pick(kept, leader)), score, jnp.inf)


def _degrees_of_freedom(objective: Objective, coefs: Coefs) -> Scalar:
    """The trace of the hat matrix of the last reweighting."""
    X, active = objective.problem.design, objective.active(coefs)
    local = objective.expand(objective.problem.residuals(coefs))
    loss = Hessian(X, local.weights, jitter(active, dot(local.weights, X**2) + 1e-12, len(X), 1))
    hessian = with_penalty(objective, coefs, objective.lam / local.curvature, loss, 0.0)
    solved = jax.vmap(inverse(objective, hessian, active))(X)
    return dot(local.weights, jnp.sum(X * solved, axis=1))


def at_given_lams(
    task: Task,
    found: Sweep,
    lam: Scalar | ByLam,
    init: Float[Array, "folds 1 k"] | None,
    others: Float[Array, "others k"],
    settings: Settings,
    controls: Controls,
) -> Sweep:
    """The solutions at the user's `lam`, from those of the automatic search, which is `found`.

    `others` are further starts for all the rows, at a single λ.
    """
    lams = lam.reshape(-1)
    if init is None:
        starts, nearest = found.lanes, _nearest_lanes(task, found, lams)
    else:
        starts, nearest = task.problem.lanes(init), jnp.zeros(len(lams), jnp.int32)
    if lam.ndim:
        given = sweep(task, lams, found.scale, starts.take(nearest), settings, controls)
    else:
        if task.penalty.concave and init is None:
            others = jnp.concatenate([pruned_starts(starts.coefs[0, nearest[0]]), others])
        lanes, n_steps = _at_one_lam(task, starts, nearest, others, lam, found.scale, controls)
        given = found._replace(lams=lams, lanes=lanes, n_steps=n_steps)
    n_steps, converged = found.n_steps + given.n_steps, found.converged & given.converged
    return given._replace(n_steps=n_steps, converged=converged)


def _nearest_lanes(task: Task, found: Sweep, lams: ByLam) -> Int[Array, "lanes"]:
    """For each of `lams`, the lane of the nearest λ of the grid."""
    distance = jnp.abs(jnp.log(found.lams[None] / jnp.maximum(lams[:, None], 1e-30)))
    if task.penalty.selects:  # the null fit is a local minimum below λ_max too, so no start there
        distance = distance.at[:, 0].set(jnp.where(lams >= found.lams[0] * 0.9999, 0, jnp.inf))
    return lax.argmin(distance, 1, jnp.int32)


def _at_one_lam(
    task: Task,
    starts: Lanes,
    nearest: Int[Array, "1"],
    others: Float[Array, "others k"],
    lam: Scalar,
    scale: Scalar,
    controls: Controls,
) -> tuple[Lanes, Integer]:
    """Each fold's solution. Fold 0 tries all its starts, and the rest only the `nearest`."""
    # A loss without a fixed scale is rougher, so fold 0 tries the other folds' too.
    own = jax.tree.map(lambda x: x[:1] if task.loss.fixed_scale else x, starts)
    parts = (
        own,
        task.problem.lanes(others[None]),
        jax.tree.map(lambda x: x[1:], starts.take(nearest)),
    )
    lanes = jax.tree.map(
        lambda *xs: jnp.concatenate([x.reshape(-1, x.shape[-1]) for x in xs])[None], *parts
    )
    n_own = lanes.coefs.shape[1] - (len(task.rows) - 1)
    fold = jnp.maximum(jnp.arange(lanes.coefs.shape[1], dtype=jnp.int32) - n_own + 1, 0)

    first = task._replace(rows=task.rows[:1], penalty=for_all_folds(task.full_penalty))
    # All go side by side, as the lanes of one fold.
    by_fold = task.rows, task.penalty, task.fold_lams(lam[None])
    rows, penalty, lams = jax.tree.map(lambda x: x[jnp.minimum(fold, len(x) - 1), 0][None], by_fold)
    together = task._replace(
        rows=rows, penalty=dataclasses.replace(penalty, geometry=first.penalty.geometry)
    )
    # The solutions are to be ranked by their coefficients, which lag behind the fitted values.
    strict = controls._replace(path_tolerance=controls.path_tolerance / 4)
    lanes, n_steps, _ = descend(together, lams, scale, lanes, strict)
    best = ranking.best_lane(first, lanes.coefs[:, :n_own], lam, scale, nearest)
    best = jnp.where((nearest == 0) & task.penalty.selects, 0, best)  # from λ_max on
    index = jnp.append(best, jnp.arange(n_own, len(fold), dtype=jnp.int32))
    return jax.tree.map(lambda x: x[0, index][:, None], lanes), n_steps
