"""The search for the scale and λ, in passes over all folds and a grid.

Pass 0 takes no step: it only validates the starts. So one loop body serves every pass.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmm._core.arrays import either, pick
from jaxmm._core.quantiles import count
from jaxmm._solvers.descent import Effort
from jaxmm._solvers.problem import Lanes, Task
from jaxmm._solvers.screening import descend_screened
from jaxmm._tuning import grids
from jaxmm._tuning.validation import Scoring, Validation, validate

# The null fit and one lane for each start. It also takes this many to see where a loss levels off.
LEAST_LANES = 7
_SCOUTING_STEPS = 60
_FALLING = 0.75  # another pass follows while the out-of-fold scale falls to this share or less
_WIDEST = 1e-3  # low / high for a grid of a penalty that selects; a dense one spans its square
_NARROWEST = 20  # high / low
_FORESIGHT = 3  # the slack is capped at 2, so that a wide grid goes on by a factor of 8 at most
_STILL_GAINING = 0.2  # standard errors, over the last three steps of a grid


class Plan(NamedTuple):
    """The choices of a search."""

    grid: str
    scoring: Scoring
    effort: Effort
    max_passes: Array
    scout: bool = False  # begin with a rough pass, which finds the scale and the range of λ
    rescale: bool = False  # take each pass's scale from the last one's out-of-fold residuals
    last_scale: Array | None = None  # then end with a pass at this one
    once: Array | bool = False  # one pass is all that is wanted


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
    n = task.problem.size(task.rows)
    return lams[None, :, None] * (n / jnp.maximum(n[:1], 1)) ** task.lam_growth


def sweep(
    task: Task, lams: Array, scale: Array, starts: Lanes, scoring: Scoring, effort: Effort
) -> Sweep:
    """Solve every fold at every λ, and cross-validate."""
    lanes, n_steps, converged, _ = descend_screened(
        task, fold_lams(task, lams), scale, starts, effort
    )
    validation = validate(task, lanes.residuals, scale, scoring)
    return Sweep(lams, lanes, validation, scale, n_steps, converged)


def unswept(starts: Lanes, scale: Array) -> Sweep:
    zeros = jnp.zeros(starts.coefs.shape[1], scale.dtype)
    unscored = Validation(zeros, zeros, zeros + scale, zeros)
    return Sweep(zeros, starts, unscored, scale, jnp.int32(0), jnp.array(True))


def ends_too_soon(validation: Validation) -> Array:
    """Whether the loss still falls at the end of an automatic grid, short of interpolating."""
    loss, saturated = validation.loss, validation.slack[-1] < 1
    last, before = jnp.min(loss[-2:]), loss[max(len(loss) - 4, 0)]
    gaining = before - last > _STILL_GAINING * validation.standard_error[-1]
    return gaining & (last <= jnp.min(loss)) & ~saturated


class _Aim(NamedTuple):
    """What a pass is to do."""

    scale: Array
    low: Array  # the ends of its grid, over the stiffness
    high: Array
    leader: Array  # the last pass's best lane
    settled: Array  # no pass is left but that at `Plan.last_scale`
    done: Array
    cut_short: Array  # by `Plan.max_passes`


class _Grid(NamedTuple):
    lams: Array
    null: Array  # λ_max, or more
    stiffness: Array


class _State(NamedTuple):
    sweep: Sweep
    aim: _Aim
    grid: _Grid
    n_passes: Array


def search(task: Task, starts: Lanes, scale: Array, low: Array | None, plan: Plan) -> Sweep:
    """Sweep automatic grids until the scale settles and the grid holds the best λ.

    `starts` has a lane for each λ, of which the first is the null fit. `low` is the first grid's
    lower end over the stiffness, if the caller knows it.
    """
    selects = task.penalty.selects

    def one_pass(state: _State) -> _State:
        last, aim, grid, n_passes = state
        # Starts stay apart while the scale is a guess: at too large a one, a fit that yields to
        # the outliers has the lowest objective and would spread.
        scouting = (n_passes == 1) & plan.scout
        tolerance, max_steps, exchange, _, strictness = plan.effort
        max_steps = jnp.where(scouting, jnp.minimum(_SCOUTING_STEPS, max_steps), max_steps)
        effort = Effort(
            jnp.where(scouting, 3 * tolerance, tolerance),
            # In a batch this body also runs for the data sets that are done.
            jnp.where((n_passes == 0) | aim.done, 0, max_steps),
            ~scouting & exchange,
            aim.leader,
            strictness,
        )
        # Lane 0 finds the null fit, unpenalised columns and all. Its λ is worked out afterwards.
        solved_at = grid.lams.at[0].set(1e4 * grid.null) if selects else grid.lams
        result = sweep(task, solved_at, aim.scale, last.lanes, plan.scoring, effort)
        result = result._replace(lams=grid.lams, n_steps=last.n_steps + result.n_steps)

        first, later = _first_aim(task, result, low, plan), _next_aim(task, state, result, plan)
        aim = either(n_passes == 0, first, later)
        grid, top = _lay_grid(task, result.lanes, aim, (n_passes == 0) & (low is None), plan)
        if selects:
            result = result._replace(lams=result.lams.at[0].max(top))
        return _State(result, aim, grid, n_passes + 1)

    blank, one, no = unswept(starts, scale), jnp.ones_like(scale), jnp.array(False)
    aim, grid = _Aim(scale, one, one, jnp.int32(0), no, no, no), _Grid(blank.lams + 1, one, one)
    start = _State(blank, aim, grid, jnp.int32(0))
    end = lax.while_loop(lambda state: ~state.aim.done, one_pass, start)
    return end.sweep._replace(converged=end.sweep.converged & ~end.aim.cut_short)


def _first_aim(task: Task, starts: Sweep, low: Array | None, plan: Plan) -> _Aim:
    scale, no = starts.scale, jnp.array(False)
    if plan.rescale:
        # A ridge's in-sample scale is too small when columns are many, and its out-of-fold scale
        # so large that the first pass would accept the outliers. To err low is the safer.
        best = jnp.min(starts.validation.scale)
        scale = jnp.maximum(jnp.clip(0.7 * scale, best / 3, best), 30 * task.problem.floor)
    if low is not None:
        return _Aim(scale, low, 100 * low, jnp.int32(0), no, no, no)
    noise = grids.noise_threshold(task, scale)
    return _Aim(scale, noise / 10, 3 * noise, jnp.int32(0), no, no, no)


def _next_aim(task: Task, state: _State, result: Sweep, plan: Plan) -> _Aim:
    """Centre the next grid on the best λ, end it where the fits interpolate, and take its scale."""
    validation, thresholds = result.validation, result.lams / state.grid.stiffness
    saturated = (validation.slack < 1) & (jnp.arange(len(thresholds), dtype=jnp.int32) > 1)
    # Fits that interpolate count only if they are clearly better, and then the first of them.
    good = validation.loss <= jnp.min(validation.loss + validation.standard_error)
    best = jnp.where(
        jnp.any(good & ~saturated),
        lax.argmin(jnp.where(saturated, jnp.inf, validation.loss), 0, jnp.int32),
        lax.argmax(good, 0, jnp.int32),
    )
    found = jnp.maximum(pick(validation.scale, best), task.problem.floor)
    centre, at_bottom = pick(thresholds, best), best == len(thresholds) - 1
    too_soon = ends_too_soon(validation) & (plan.grid == "geometric")
    low = jnp.where(at_bottom | too_soon, centre / 30, centre / 4)
    least = jnp.max(jnp.where(saturated & (thresholds <= centre), thresholds, 0))
    # With enough columns the residuals shrink in step with λ, which tells where that begins.
    foreseen = thresholds[-1] / jnp.maximum(validation.slack[-1], 1) ** _FORESIGHT
    low = jnp.maximum(low, jnp.maximum(least, jnp.where(task.basis.fits_any_half, foreseen, 0)))
    high = 3 * jnp.minimum(centre, jnp.maximum(low, grids.noise_threshold(task, found)))
    high = jnp.maximum(
        high, jnp.minimum(_NARROWEST * least, 3 * grids.noise_threshold(task, found))
    )

    scouted = (state.n_passes == 1) & plan.scout
    falling = found < _FALLING * jnp.min(state.sweep.validation.scale)
    # The scout's scale errs low, and may have erred far.
    risen = (state.n_passes == 2) & (_FALLING * found > result.scale) & plan.rescale
    # Lanes that interpolate hardly move from their sparse starts, and so look too good.
    overshot = (4 * count(saturated)[0] > len(saturated)) & (state.n_passes == 2) & plan.rescale
    # On a flat loss the scout can aim so low that the grid begins past the best λ.
    too_late = (best == 1) & (2 * result.lams[0] < state.grid.null) & (not task.penalty.dense)
    unsettled = (
        scouted | too_soon | too_late | risen | overshot | (falling & (plan.rescale | at_bottom))
    )
    exact = task.problem.trivial | ((found <= task.problem.floor) & ~scouted)
    unsettled &= ~(exact | plan.once)
    done = settled = ~unsettled | (state.n_passes >= plan.max_passes)
    cut_short = jnp.where(state.aim.settled, state.aim.cut_short, settled & unsettled)
    scale = found if plan.rescale else result.scale
    if plan.last_scale is not None:
        scale, done = jnp.where(settled, plan.last_scale, scale), state.aim.settled
    scale = jnp.where(done, result.scale, scale)
    return _Aim(scale, low, high, jnp.maximum(best, 1), settled, done, cut_short)


def _lay_grid(task: Task, lanes: Lanes, aim: _Aim, wide: Array, plan: Plan) -> tuple[_Grid, Array]:
    """The grid for `aim`, and λ_max at its scale."""
    coefs, r, penalty = lanes.coefs[0], lanes.residuals[0], task.penalty
    widest = _WIDEST if penalty.selects and not penalty.dense else _WIDEST**2
    local = task.loss.expand(r, task.problem.counted(task.rows[0]), aim.scale)
    stiffness = local.stiffness[len(r) // 2, 0]
    largest = functools.partial(grids.largest_lam, task, coefs, r, local)
    top = largest(zeroing=penalty.selects)
    high = null = jnp.maximum(top, stiffness * aim.high)
    if penalty.selects and penalty.dense:  # a weak ℓ₁ term puts λ_max far above any useful λ
        high = jnp.minimum(null, jnp.maximum(largest(zeroing=False), stiffness * aim.high))
    if plan.grid == "linear":
        return _Grid(grids.linear(high, len(r)), null, stiffness), top
    bottom = jnp.minimum(stiffness * aim.low, jnp.where(wide, 3 * widest * high, high / _NARROWEST))
    lams = grids.geometric(jnp.minimum(high, bottom / widest), bottom, len(r))
    return _Grid(lams, null, stiffness), top


def nearest_lanes(task: Task, found: Sweep, lams: Array) -> Array:
    """For each of `lams`, the lane of the nearest λ of the grid."""
    distance = jnp.abs(jnp.log(found.lams[None] / jnp.maximum(lams[:, None], 1e-30)))
    if task.penalty.selects:  # the null fit is a local minimum below λ_max too, so no start there
        distance = distance.at[:, 0].set(jnp.where(lams >= found.lams[0] * 0.9999, 0, jnp.inf))
    return lax.argmin(distance, 1, jnp.int32)
