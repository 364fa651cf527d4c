"""The solutions at the user's λ, from those of the automatic search."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jaxmm._core.shapes import ByLam, Integer, Scalar
from jaxmm._engine.problem.task import Lanes, Task, for_all_folds
from jaxmm._engine.solve import ranking
from jaxmm._engine.solve.descent import descend
from jaxmm._engine.starts.pruned import pruned_starts
from jaxmm._engine.tune.sweep import Sweep, sweep
from jaxmm._records.request import Controls, Settings


def at_given_lams(
    task: Task,
    found: Sweep,
    lam: Scalar | ByLam,
    init: Float[Array, "folds 1 k"] | None,
    others: Float[Array, "others k"],
    settings: Settings,
    controls: Controls,
) -> Sweep:
    """`others` are further starts for all the rows, at a single λ."""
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
