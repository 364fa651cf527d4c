"""The search for the scale and λ, in passes over all folds and a grid."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmm._core.arrays import total
from jaxmm._options import Options
from jaxmm._solvers.descent import Effort, best_candidates
from jaxmm._solvers.problem import Lanes, Task
from jaxmm._solvers.screening import descend_screened
from jaxmm._tuning import grids
from jaxmm._tuning.validation import Validation, choose, validate

_SCOUTING_STEPS = 60
_FALLING = 0.75  # another pass follows while the out-of-fold scale falls to this share or less
_WIDEST = 1e-3  # low / high for a grid of a penalty that selects; a dense one spans its square


class Plan(NamedTuple):
    """The choices of a search."""

    repeats: int
    options: Options
    scout: bool  # begin with a rough pass, which finds the scale and the range of λ
    rescale: bool  # take each pass's scale from the last one's out-of-fold residuals
    last_scale: Array | None = None  # then end with a pass at this one


class Sweep(NamedTuple):
    """The solutions along a grid, and how well they predict."""

    lams: Array
    lanes: Lanes
    validation: Validation
    scale: Array  # the one they were solved at
    n_steps: Array
    converged: Array


def fold_lams(task: Task, lams: Array) -> Array:
    """(folds, lanes, 1): each fold's λ."""
    n = total(task.rows.astype(lams.dtype))
    return lams[None, :, None] * (n / jnp.maximum(n[:1], 1)) ** task.lam_growth


def full_effort(options: Options) -> Effort:
    return Effort(options.path_tolerance, options.max_steps, options.exchange)


def sweep(
    task: Task, lams: Array, scale: Array, starts: Lanes, plan: Plan, effort: Effort
) -> Sweep:
    """Solve every fold at every λ, and cross-validate."""
    lanes, n_steps, converged = descend_screened(task, fold_lams(task, lams), scale, starts, effort)
    validation = validate(lanes.residuals, task.rows, plan.repeats, scale, plan.options)
    return Sweep(lams, lanes, validation, scale, n_steps, converged)


class _State(NamedTuple):
    sweep: Sweep
    best: Array  # its best lane
    scale: Array  # for the next pass
    low: Array  # and the ends of its grid, over the stiffness
    high: Array
    n_passes: Array
    settled: Array  # no pass is left but that at `Plan.last_scale`
    done: Array


def search(task: Task, starts: Lanes, scale: Array, low: Array | None, plan: Plan) -> Sweep:
    """Sweep automatic grids until the scale settles.

    `starts` has a lane for each λ, of which the first is the null fit. `low` is the first grid's
    lower end over the stiffness, if the caller knows it.
    """
    options, selects = plan.options, task.penalty.selects
    widest = _WIDEST if selects and not task.penalty.dense else _WIDEST**2

    def one_pass(state: _State) -> _State:
        first, scale, previous = state.n_passes == 0, state.scale, state.sweep.lanes
        local = task.loss.expand(previous.residuals, task.rows, scale)
        on_all_rows = jax.tree.map(lambda x: x[0], local)
        stiffness = on_all_rows.stiffness[options.n_lams // 2, 0]
        largest = functools.partial(
            grids.largest_lam, task, previous.coefs[0], previous.residuals[0], on_all_rows
        )
        high = null = jnp.maximum(largest(zeroing=selects), stiffness * state.high)
        if selects and task.penalty.dense:  # a weak ℓ₁ term puts λ_max far above any useful λ
            high = jnp.minimum(null, jnp.maximum(largest(zeroing=False), stiffness * state.high))
        if options.grid == "linear":
            lams = grids.linear(high, options.n_lams)
        else:
            bottom = jnp.minimum(stiffness * state.low, high / 20)
            bottom = jnp.where(first & (low is None), 3 * widest * high, bottom)
            lams = grids.geometric(jnp.minimum(high, bottom / widest), bottom, options.n_lams)
        # Lane 0 finds the null fit, unpenalised columns and all. Its λ is worked out afterwards.
        solved_at = lams.at[0].set(1e4 * null) if selects else lams

        lane = jnp.arange(options.n_lams, dtype=jnp.int32)[None]
        source = best_candidates(task, previous, local, fold_lams(task, lams), state.best)
        starts = previous.take(jnp.where(first | (lane == 0), lane, source))
        # Starts stay apart while the scale is a guess: at too large a one, a fit that yields to
        # the outliers has the lowest objective and would spread.
        scouting = first & plan.scout
        effort = Effort(
            jnp.where(scouting, 3, 1) * jnp.asarray(options.path_tolerance, scale.dtype),
            jnp.where(scouting, min(_SCOUTING_STEPS, options.max_steps), options.max_steps),
            ~scouting & options.exchange,
        )
        result = sweep(task, solved_at, scale, starts, plan, effort)
        result = result._replace(lams=lams, n_steps=state.sweep.n_steps + result.n_steps)
        return _plan_next(task, state, result, stiffness, plan)

    zeros = jnp.zeros(options.n_lams, scale.dtype)
    unscored = Validation(zeros, zeros, zeros + scale, zeros > 0)
    blank = Sweep(zeros, starts, unscored, scale, jnp.int32(0), jnp.array(True))
    high = grids.noise_threshold(task, scale) * 3 if low is None else 100 * low
    zero, no = jnp.int32(0), jnp.array(False)
    start = _State(blank, zero, scale, high if low is None else low, high, zero, no, no)
    result = lax.while_loop(lambda state: ~state.done, one_pass, start).sweep
    if not selects:
        return result
    coefs, r = result.lanes.coefs[0], result.lanes.residuals[0]
    local = task.loss.expand(r, task.rows[0], result.scale)
    top = grids.largest_lam(task, coefs, r, local, zeroing=True)
    return result._replace(lams=result.lams.at[0].max(top))


def _plan_next(task: Task, state: _State, result: Sweep, stiffness: Array, plan: Plan) -> _State:
    """Centre the next grid on the best λ that does not interpolate, and take its scale."""
    validation, thresholds = result.validation, result.lams / stiffness
    saturated = validation.saturated & (jnp.arange(len(thresholds)) > 1)
    best = choose(
        validation._replace(loss=jnp.where(saturated, jnp.inf, validation.loss)), thresholds, "min"
    )
    found = jnp.maximum(validation.scale[best], task.problem.floor)
    at_bottom = best == len(thresholds) - 1
    low = thresholds[best] / jnp.where(at_bottom, 30, 4).astype(found.dtype)
    low = jnp.maximum(low, jnp.max(jnp.where(saturated, thresholds, 0)))
    high = jnp.minimum(
        3 * thresholds[best], 3 * jnp.maximum(low, grids.noise_threshold(task, found))
    )
    scouted = (state.n_passes == 0) & plan.scout
    before = jnp.min(state.sweep.validation.scale)
    falling = (found < _FALLING * before) & (plan.rescale | at_bottom)
    exact = task.problem.trivial | ((found <= task.problem.floor) & ~scouted)
    done = settled = exact | ~(scouted | falling) | (state.n_passes + 1 >= plan.options.max_passes)
    scale = found if plan.rescale else state.scale
    if plan.last_scale is not None:
        scale, done = jnp.where(settled, plan.last_scale, scale), state.settled
    return _State(result, best, scale, low, high, state.n_passes + 1, settled, done)


def nearest_lanes(task: Task, found: Sweep, lams: Array) -> Array:
    """For each of `lams`, the lane of the nearest λ of the grid."""
    distance = jnp.abs(jnp.log(found.lams[None] / jnp.maximum(lams[:, None], 1e-30)))
    if task.penalty.selects:  # the null fit is a local minimum below λ_max too, so no start there
        distance = distance.at[:, 0].set(jnp.where(lams >= found.lams[0] * 0.9999, 0, jnp.inf))
    return lax.argmin(distance, 1, jnp.int32)
