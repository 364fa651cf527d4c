"""The search for the scale and λ, in passes over all folds and a grid.

    validate the starts ──> scout ──> sweep ──> trial ──> sweep at the user's scale ──> done
                                      ^   │       │
                                      └───┴───────┘ until the scale settles, and λ is on the grid

The first phase takes no step, so that one loop body serves them all. A search may skip the scout.
A trial is a sweep without rows that may have misled the folds. It is undone unless the scale falls.
"""

import enum
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Int

from jaxmm._core.arrays import (
    ByLam,
    Flag,
    Integer,
    RowMask,
    Scalar,
    branch,
    divide,
    dot,
    either,
    pick,
    total,
    weigh,
)
from jaxmm._core.losses import Expansion
from jaxmm._core.penalties import costs, typical_cost
from jaxmm._core.rows import positions
from jaxmm._core.scales import count
from jaxmm._engine import ranking
from jaxmm._engine.constants import TUNING
from jaxmm._engine.problem import Lanes, Task, for_all_folds
from jaxmm._engine.starts import ridge_for_df
from jaxmm._engine.sweep import Sweep, Validation, absorbed_rows, sweep, unswept
from jaxmm._records.request import Controls, Settings


class Grid(NamedTuple):
    lams: ByLam
    null: Scalar  # λ_max, or more
    curvature: Scalar


def noise_threshold(task: Task, scale: Scalar) -> Scalar:
    """That at which a typical column's penalty matches the noise in its score.

    The noise is s√n, and moves the coefficient by s/√n.
    """
    step = scale / jnp.sqrt(jnp.maximum(task.problem.n_rows, 1))
    return scale**2 / typical_cost(task.full_penalty, step)


def next_depth(
    task: Task, thresholds: ByLam, validation: Validation, best: Integer, extend: Flag
) -> Scalar:
    """The next grid ends below the `best` of `thresholds`, or where the fits interpolate."""
    centre = pick(thresholds, best)
    low = jnp.where(extend, centre / TUNING.grid_extension, centre / TUNING.grid_depth)
    least = jnp.max(jnp.where(validation.saturated & (thresholds <= centre), thresholds, 0))
    # With enough columns the residuals shrink in step with λ, which tells where that begins.
    foreseen = thresholds[-1] / jnp.maximum(validation.headroom[-1], 1) ** 3
    return jnp.maximum(low, jnp.maximum(least, jnp.where(task.fits_any_half, foreseen, 0)))


def lay_grid(
    task: Task,
    lanes: Lanes,
    local: Expansion,
    scale: Scalar,
    depth: Scalar,
    wide: Flag,
    spacing: str,
) -> tuple[Grid, Scalar]:
    """A grid down to the threshold `depth`, and λ_max. `local` is the loss at the `lanes`.

    It begins above both λ_max and the noise. A strong signal's best λ lies beyond λ_max, where a
    bounded loss would sooner give up all the rows than pay the penalty.
    """
    penalty, size = task.penalty, lanes.coefs.shape[1]
    widest = TUNING.widest if penalty.selects and not penalty.dense else TUNING.widest**2
    curvature = local.curvature[0, size // 2, 0]
    largest = functools.partial(largest_lam, task, lanes, local)
    top = largest(zeroing=penalty.selects)
    noise = TUNING.grid_margin * curvature * noise_threshold(task, scale)
    high = null = jnp.maximum(top, noise)
    if penalty.selects and penalty.dense:  # a weak ℓ₁ term puts λ_max far above any useful λ
        high = jnp.minimum(null, jnp.maximum(largest(zeroing=False), noise))
    if spacing == "linear":  # down to nearly 0, where a wide problem would have no unique solution
        lams = high * jnp.linspace(1, 1 / TUNING.widest, size, dtype=high.dtype)
        return Grid(lams, null, curvature), top
    least_depth = jnp.where(wide, TUNING.grid_margin * high / widest, high / TUNING.narrowest)
    low = jnp.minimum(curvature * depth, least_depth)
    high = jnp.minimum(high, low * widest)
    lams = high * jnp.exp(jnp.linspace(0, 1, size, dtype=high.dtype) * jnp.log(low / high))
    return Grid(lams, null, curvature), top


def largest_lam(task: Task, lanes: Lanes, local: Expansion, *, zeroing: bool) -> Scalar:
    """λ_max: the null fit in lane 0 is stationary there, and no other lane of fold 0 beats it.

    A bounded loss needs both. When the signal is strong, most rows are outliers to the null fit,
    so its gradient is small although far better fits exist. Unless `zeroing`, it is a λ that
    shrinks nearly as far, which every penalty has.
    """
    X, penalty, weights = task.problem.design, task.full_penalty, local.weights[0, 0]
    penalised = penalty.allowed & (penalty.value(jnp.ones_like(X[0])) > 0)
    score = dot(weights * (task.problem.y - lanes.fitted[0, 0]), X)
    score = penalty.geometry.feasible(jnp.where(penalised, score, 0))
    if zeroing:
        size = penalty.geometry.magnitudes(score)
        step = divide(size, dot(weights, X**2))
        threshold = jnp.max(divide(size, penalty.as_elastic_net(step).l1))
    else:
        step = score * divide(jnp.sum(score**2), dot(weights, dot(X, score) ** 2))
        threshold = 5 * divide(dot(score, step), jnp.sum(costs(penalty, step)))
    sizes = total(costs(for_all_folds(penalty), lanes.coefs[:1, 1:])[0])
    rivals = jnp.max(divide(local.value[0, :1] - local.value[0, 1:], sizes))
    return 1.05 * jnp.maximum(local.curvature[0, 0, 0] * threshold, rivals)


def ridge_grid(task: Task, size: int) -> ByLam:
    """Least-squares ridge penalties whose degrees of freedom rise evenly to min(p, n/2)."""
    basis = task.basis
    intercept = jnp.any(task.problem.design[:, 0] != 0).astype(basis.rank.dtype)
    most = jnp.maximum(jnp.minimum(basis.rank - intercept, task.problem.n_rows / 2), 1e-3)
    least = jnp.minimum(1, most / size)
    df = least + (most - least) * jnp.linspace(0, 1, size, dtype=most.dtype)
    return ridge_for_df(basis.spectrum, intercept + df)


class Phase(enum.IntEnum):
    VALIDATE = 0
    SCOUT = 1
    SWEEP = 2
    TRIAL = 3
    GIVEN_SCALE = 4
    DONE = 5


class Search(NamedTuple):
    """What is to be tuned, and from where."""

    task: Task
    starts: Lanes  # one for each λ, of which the first is the null fit
    scale: Scalar
    controls: Controls
    scouts: Flag  # begin with a rough pass, which finds the range of λ
    rescales: Flag  # `scale` is a guess, and each pass takes that of the last out of fold
    given_scale: Scalar | None = None  # if it rescales, it ends with a pass at this one


class _Pass(NamedTuple):
    phase: Integer
    scale: Scalar
    depth: Scalar  # the threshold at which its grid ends


class _State(NamedTuple):
    sweep: Sweep
    sources: Int[Array, "folds lanes"]  # the lanes of `sweep` that the next pass starts from
    next: _Pass
    rows: RowMask  # those that have not misled it
    suspects: RowMask  # those that a trial leaves out
    grid: Grid
    n_passes: Integer
    cut_short: Flag  # by `Controls.max_passes`


def run_passes(search: Search, settings: Settings) -> Sweep:
    """The last sweep of a search, which goes through the phases in the diagram above."""
    controls = search.controls
    lane = lax.broadcasted_iota(jnp.int32, search.starts.coefs.shape[:2], 1)

    def one_pass(state: _State) -> _State:
        (phase, scale, _), grid = state.next, state.grid
        task = search.task.among(state.rows & ~state.suspects)
        # Lane 0 finds the null fit, unpenalised columns and all. Its λ is worked out afterwards.
        lams = grid.lams.at[0].set(1e4 * grid.null) if task.penalty.selects else grid.lams
        starts = state.sweep.lanes.take(state.sources)
        result = sweep(task, lams, scale, starts, settings, _controls_in(phase, controls))
        absorbed = absorbed_rows(task, result, settings)
        no_better = result.least_scale > TUNING.falling * state.sweep.least_scale
        undone, n_steps = (phase == int(Phase.TRIAL)) & no_better, result.n_steps
        result = branch(
            undone, state.sweep, result._replace(lams=grid.lams, absorbed=absorbed.gross)
        )
        result = result._replace(n_steps=state.sweep.n_steps + n_steps)

        validating = phase == int(Phase.VALIDATE)
        suspects = absorbed.misleading & _may_drop_rows(search, phase)
        best, misled = _best_lane(result.validation), jnp.any(suspects)
        later, cut_short = _next_pass(search, state, result, best, undone, misled, settings)
        following = either(validating, _first_pass(search, result), later)

        local = task.expand(task.problem.residuals_of(result.lanes), following.scale)
        wide = following.phase == int(Phase.SCOUT)
        grid, largest = lay_grid(task, result.lanes, local, *following[1:], wide, settings.grid)
        if task.penalty.selects:
            result = result._replace(lams=result.lams.at[0].max(jnp.where(undone, 0, largest)))

        # Each λ goes on from the best solution that its fold has found at any.
        offers = ranking.standing(task, result.lanes.coefs, local)
        # To give up a minority costs too little weight for the rule to notice among all rows.
        of_minority = total(weigh(task.minority[None, None], local.weights))
        offers = offers._replace(kept=jnp.where(jnp.any(task.minority), of_minority, offers.kept))
        owed = offers.kept[:, jnp.maximum(best, 1), None]
        exchanged = ranking.best_starts(offers, task.fold_lams(grid.lams), owed)
        sources = jnp.where(controls.exchange & ~validating & (lane > 0), exchanged, lane)
        rows = jnp.where(undone, state.rows, task.problem.rows)
        suspects &= following.phase == int(Phase.TRIAL)
        return _State(
            result, sources, following, rows, suspects, grid, state.n_passes + 1, cut_short
        )

    blank, one = unswept(search.starts, search.scale), jnp.ones_like(search.scale)
    validate = _Pass(jnp.int32(Phase.VALIDATE), search.scale, one)
    grid = Grid(blank.lams + 1, one, one)
    rows = search.task.problem.rows
    first = _State(
        blank, lane, validate, rows, jnp.zeros_like(rows), grid, jnp.int32(0), jnp.array(False)
    )
    last = lax.while_loop(lambda state: state.next.phase != int(Phase.DONE), one_pass, first)
    return last.sweep._replace(converged=last.sweep.converged & ~last.cut_short)


def _may_drop_rows(search: Search, phase: Integer) -> Flag:
    """Whether a trial may follow this pass.

    Only an MM loss may leave rows out. One that finds its own scale would lower that without them,
    and so give up good rows too.
    """
    robust = search.rescales & ~jnp.any(search.task.minority)
    return robust & search.task.loss.fixed_scale & (phase == int(Phase.SWEEP))


def _controls_in(phase: Integer, controls: Controls) -> Controls:
    scouting = phase == int(Phase.SCOUT)
    # In a batch the loop's body also runs for the data sets that are done.
    resting = (phase == int(Phase.VALIDATE)) | (phase == int(Phase.DONE))
    brief = jnp.minimum(TUNING.scouting_steps, controls.max_steps)
    limit = jnp.where(resting, 0, jnp.where(scouting, brief, controls.max_steps))
    return controls._replace(max_steps=limit)


def _first_pass(search: Search, starts: Sweep) -> _Pass:
    # At the starts' own scale the first pass would accept the outliers. To err low is the safer,
    # unless the search is there to keep a minority.
    least = starts.least_scale
    guess = jnp.where(jnp.any(search.task.minority), least, TUNING.first_scale * least)
    guess = jnp.maximum(guess, 30 * search.task.problem.floor)
    scale = jnp.where(search.rescales, guess, search.scale)
    noise = noise_threshold(search.task, scale)
    phase = jnp.where(search.scouts, jnp.int32(Phase.SCOUT), jnp.int32(Phase.SWEEP))
    return _Pass(phase, scale, noise / TUNING.grid_extension)


def _best_lane(validation: Validation) -> Integer:
    """The λ that predicts best, among those whose fits do not interpolate.

    If only interpolating fits are within a standard error of the best, it is the largest of those.
    """
    good = validation.loss <= jnp.min(validation.loss + validation.standard_error)
    return jnp.where(
        jnp.any(good & ~validation.saturated),
        lax.argmin(jnp.where(validation.saturated, jnp.inf, validation.loss), 0, jnp.int32),
        lax.argmax(good, 0, jnp.int32),
    )


def _last_plausible(validation: Validation, best: Integer) -> Integer:
    """The smallest λ that may yet beat the `best`. A scout leaves small ones half solved."""
    bar = pick(validation.loss + TUNING.plausible * validation.standard_error, best)
    plausible = (validation.loss <= bar) & ~validation.saturated
    return jnp.max(jnp.where(plausible, positions(plausible), best))


def _next_pass(
    search: Search,
    state: _State,
    result: Sweep,
    best: Integer,
    undone: Flag,
    misled: Flag,
    settings: Settings,
) -> tuple[_Pass, Flag]:
    """The phase, scale and grid of the next pass, and whether `max_passes` has ended the search."""
    task, validation, phase = search.task, result.validation, state.next.phase
    found = jnp.maximum(pick(validation.scale, best), task.problem.floor)
    too_soon = validation.ends_too_soon & (settings.grid == "geometric")
    at_bottom = best == len(result.lams) - 1
    thresholds = result.lams / state.grid.curvature
    scouted = phase == int(Phase.SCOUT)
    centre = jnp.where(scouted, _last_plausible(validation, best), best)
    depth = next_depth(task, thresholds, validation, centre, at_bottom | too_soon)
    # Near interpolation the grid would only creep lower, pass after pass.
    depth = jnp.where(too_soon, jnp.minimum(depth, thresholds[-1] / 2), depth)

    falling = found < TUNING.falling * result.scale
    # Lanes that interpolate hardly move from their sparse starts, and so look too good.
    overshot = (state.n_passes == 2) & (4 * count(validation.saturated)[0] > len(thresholds))
    unsettled = too_soon | (search.rescales & (falling | overshot))
    inexact = found > task.problem.floor
    unsettled = (scouted | (unsettled & inexact)) & ~task.problem.idle & ~undone
    misled &= inexact & ~unsettled
    again = (unsettled | misled) & (state.n_passes < search.controls.max_passes)

    then, scale = jnp.int32(Phase.DONE), result.scale
    cut_short = unsettled & ~again
    if search.given_scale is not None:
        last = phase >= int(Phase.GIVEN_SCALE)
        ending = search.rescales & ~last
        again, cut_short = again & ~last, jnp.where(last, state.cut_short, cut_short)
        then, scale = either(
            ending, (jnp.int32(Phase.GIVEN_SCALE), search.given_scale), (then, scale)
        )
    scale = jnp.where(again, jnp.where(search.rescales, found, result.scale), scale)
    # If the folds were misled, the noise is smaller than it seems, and so is the best λ.
    depth = jnp.where(misled & again, depth / TUNING.trial_depth, depth)
    more = jnp.where(misled, jnp.int32(Phase.TRIAL), jnp.int32(Phase.SWEEP))
    return _Pass(jnp.where(again, more, then), scale, depth), cut_short
