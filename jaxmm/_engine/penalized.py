"""The way of a penalised estimator from its starts: tune, select, polish."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxmm._core import scales
from jaxmm._core.arrays import ByLam, Flag, FoldRows, Scalar, pick, total
from jaxmm._core.losses import SLoss
from jaxmm._core.penalties import Geometry, typical_cost
from jaxmm._engine import ranking
from jaxmm._engine.choice import at_given_lams, choose_lam, held_out_residuals, path_of
from jaxmm._engine.constants import SHARED, TUNING
from jaxmm._engine.descent import descend
from jaxmm._engine.doubts import doubts_of_search, misses_the_best
from jaxmm._engine.objective import Objective, allowed_columns, make_loss, make_penalty
from jaxmm._engine.passes import Search, ridge_grid
from jaxmm._engine.polish import Signs, Vouched, polish, to_lowest
from jaxmm._engine.problem import Lanes, Minimum, Task, flag, make_task
from jaxmm._engine.rounds import Outcome, guided_controls, tune, tune_guided
from jaxmm._engine.standardize import Standardized
from jaxmm._engine.starts import LAM_PER_KAPPA, Starts, assign, find_starts, robust_starts
from jaxmm._engine.sweep import Sweep, validate
from jaxmm._records.request import Arguments, Controls, Model, Settings
from jaxmm._records.status import Doubt


class Setup(NamedTuple):
    settings: Settings
    arguments: Arguments
    data: Standardized
    task: Task  # on all the rows
    starts: Starts
    # The user's, in standardised units. None stands for what has to be found.
    lam: Scalar | ByLam | None
    scale: Scalar | None
    init: Float[Array, "folds 1 k"] | None

    @property
    def controls(self) -> Controls:
        return self.arguments.controls

    def with_controls(self, controls: Controls) -> "Setup":
        return self._replace(arguments=self.arguments._replace(controls=controls))


def start(arguments: Arguments, data: Standardized, rows: FoldRows) -> Starts:
    """Each fold's starts, among the rows that have a vote, unless the user has given one."""
    allowed, voters = allowed_columns(arguments, data), data.copies.voters
    if arguments.init is None:
        problem, rows = data.problem.among(voters), rows & voters[None, None]
        equation = arguments.controls.m_scale
        return find_starts(problem, data.basis, rows, allowed, data.geometry, equation)
    coefs = jnp.where(allowed, data.units.from_user(*arguments.init), 0)
    coefs = jnp.broadcast_to(coefs, (len(rows), 1, len(coefs)))
    return Starts(coefs, coefs, coefs, jnp.full((), jnp.inf, coefs.dtype))


def set_up(
    settings: Settings, arguments: Arguments, data: Standardized, rows: FoldRows, starts: Starts
) -> Setup:
    loss = make_loss(settings.model, settings.family, arguments, data)
    penalty, lam_unit = make_penalty(settings.model, arguments, data)
    return Setup(
        settings,
        arguments,
        data,
        make_task(data.problem, data.basis, loss, penalty, rows),
        starts,
        None if arguments.lam is None else arguments.lam * lam_unit,
        None if arguments.scale is None else arguments.scale / data.units.of_scale,
        None if arguments.init is None else starts.sparse,
    )


def fit_penalized(setup: Setup) -> tuple[Minimum, Flag | bool]:
    """Tune, choose λ and polish. The flag says that the fit was guided, as `rounds` explains."""
    settings, task = setup.settings, setup.task
    if settings.n_folds == 0:
        return _from_given_start(setup), False
    (search, inclusive), guided = first_search(setup), _is_guided(setup)
    if guided is None and not task.penalty.concave:
        outcome = tune(search, settings, inclusive, jnp.array(True))
        return conclude(setup, search.task, outcome)[0], False

    model = dataclasses.replace(settings.model, q=1.0)
    lasso = make_penalty(model, setup.arguments, setup.data).penalty
    own, outcome = tune_guided(search, task, settings, inclusive, guided, lasso)
    if guided is None:
        return conclude(setup, own, outcome)[0], False
    minimum, _ = conclude(
        setup.with_controls(guided_controls(setup.controls, guided)), own, outcome
    )
    # A guided fit's own scale says little of the noise, and would flag many good rows.
    guided &= ~minimum.exact
    scale = jnp.where(guided, outcome.sweep.least_scale, minimum.scale)
    return minimum._replace(scale=scale), guided


def first_search(setup: Setup) -> tuple[Search, Lanes | None]:
    """The search among the rows that have a vote, and the start of any rival."""
    settings, starts, init = setup.settings, setup.starts, setup.init
    task = setup.task.among(setup.data.copies.voters)
    scale, rescales = jnp.ones_like(task.problem.floor), True
    # At a small scale the starts fit too few rows to recover. So the search comes down to a given
    # scale as it does to its own, unless the starts are given too.
    if setup.scale is not None and init is not None:
        scale, rescales = setup.scale, False
    elif setup.scale is None and settings.scale_from == "s_ridge" and task.loss.fixed_scale:
        ridge, chosen = initial_s_ridge(setup)
        scale, rescales = jnp.maximum(ridge.scale, task.problem.floor), False
        starts = starts if init is not None else starts._replace(ridges=chosen.coefs)
    lanes = assign(task, robust_starts(task, starts), max(settings.n_lams, TUNING.least_lanes))
    scouts = jnp.array(rescales or settings.grid == "geometric")
    search = Search(task, lanes, scale, setup.controls, scouts, jnp.array(rescales), setup.scale)
    return search, None if init is not None else task.problem.lanes(starts.inclusive)


def conclude(setup: Setup, task: Task, outcome: Outcome) -> tuple[Minimum, Lanes]:
    """Select λ and polish, after a search for `task`. Also gives each fold's solution at that λ."""
    settings, controls, lam, automatic = setup.settings, setup.controls, setup.lam, outcome.sweep
    task = task._replace(minority=outcome.minority)
    whole = task._replace(problem=setup.task.problem, rows=setup.task.rows)
    fixed = task.loss.fixed_scale

    found, index, path, at_edge = automatic, jnp.int32(0), None, jnp.array(False)
    if lam is not None:
        # On wide data the lanes of a loss with its own scale can all lose their way.
        own = jnp.concatenate([setup.starts.sparse[0], setup.starts.ridges[0]])
        others = own[:0] if fixed or setup.init is not None else own
        found = at_given_lams(task, automatic, lam, setup.init, others, settings, controls)
    if lam is None or lam.ndim:
        index = choose_lam(task, found, settings)
        path = path_of(found, index, settings.n_lams if lam is None else len(lam))
        at_edge = (
            found.validation.ends_too_soon if lam is None else misses_the_best(found, automatic)
        )
        if settings.rule == "bic":  # which seldom wants the λ that predicts best
            at_edge &= pick(found.lams, index) == jnp.min(found.lams)
    chosen = found.lanes.take(index[None])

    # At a given scale an MM loss is well defined, and so is any other loss at a given λ.
    may_vanish = setup.scale is None if fixed else lam is None
    signs = Signs(
        vanished=(automatic.least_scale <= task.problem.floor) & may_vanish,
        tied=setup.data.tied & (setup.scale is None) & ~(jnp.any(task.minority) & fixed),
        free_lam=lam is None,
    )
    closest = pick(automatic.lanes.coefs[0], lax.argmin(automatic.validation.scale, 0, jnp.int32))
    coefs = jnp.where(signs.vanished, closest, chosen.coefs[0, 0])
    penalty, lam = task.full_penalty, pick(found.lams, index)
    objective = Objective(whole.problem, task.loss, found.scale, penalty, lam)
    held_out, vouched = held_out_residuals(whole, chosen, settings), None
    # A trimmed loss keeps its share of the rows anyway, and a given λ fixes an S objective.
    if fixed or (isinstance(task.loss, SLoss) and path is not None):
        limit = SHARED.rejection * (found.scale if fixed else found.least_scale)
        vouched = Vouched(whole.problem.rows & (jnp.abs(held_out) <= limit), limit)
    # Without some rows any other loss would lower its scale, and give up good ones too.
    absorbed = automatic.absorbed if fixed else None
    minimum = polish(objective, coefs, controls, signs, absorbed, vouched)
    if settings.lowest:
        others = automatic.lanes.coefs.reshape(-1, len(coefs))
        objective = objective._replace(loss=minimum.loss)
        minimum = to_lowest(minimum, objective, task.basis, controls, others, signs.free_lam)

    doubts = flag(Doubt.LAM_AT_EDGE, at_edge) | flag(Doubt.RIVAL_FIT, outcome.contested)
    doubts |= doubts_of_search(task, automatic, setup.starts.proven)
    minimum = minimum._replace(path=path, held_out=held_out)
    return minimum.after(found.n_steps, found.converged).doubted(doubts), chosen


def _is_guided(setup: Setup) -> Flag | None:
    """Whether an MM loss must be tuned first. It is None where the data have no say in that."""
    task, is_tuned = setup.task, setup.init is None and (setup.lam is None or setup.lam.ndim > 0)
    if task.loss.fixed_scale or not is_tuned:
        return None
    voting = task.among(setup.data.copies.voters)
    return voting.fits_any_half | (voting.problem.n_rows < task.problem.n_rows)


def _from_given_start(setup: Setup) -> Minimum:
    """The fit when the start, λ and any scale that the loss needs are all given."""
    task, controls, lam, init = setup.task, setup.controls, setup.lam, setup.init
    assert init is not None and lam is not None
    scale = jnp.ones_like(lam) if setup.scale is None else setup.scale
    found = descend(task, lam.reshape(1, 1, 1), scale, task.problem.lanes(init), controls)
    objective = Objective(task.problem, task.loss, scale, task.full_penalty, lam)
    signs = Signs(tied=setup.data.tied & (setup.scale is None))
    minimum = polish(objective, found.lanes.coefs[0, 0], controls, signs)
    if setup.settings.lowest:
        minimum = to_lowest(minimum, objective._replace(scale=minimum.scale), task.basis, controls)
    return minimum.after(found.n_steps)


def fit_s_ridge(setup: Setup) -> tuple[Minimum, Lanes]:
    """Maronna's S-Ridge, and each fold's solution at the chosen λ.

    Its grid, its breakdown point and its scale all follow its degrees of freedom.
    """
    settings, controls, task, lam = setup.settings, setup.controls, setup.task, setup.lam
    problem, loss = task.problem, task.loss
    assert isinstance(loss, SLoss)
    per_kappa = LAM_PER_KAPPA / typical_cost(task.full_penalty, 1.0)
    lams = per_kappa * ridge_grid(task, settings.n_lams) if lam is None else lam.reshape(-1)
    spectrum = task.basis.spectrum[None]
    df = total(spectrum / (spectrum + lams[:, None] / per_kappa + 1e-10 * spectrum[:, -1:] + 1e-30))
    # A ridge with many degrees of freedom can pass through half the rows, whatever they hold. Its
    # scale must then answer for more of them: b falls from 0.5 at df = n/5 to 0.25 at df = n/2.
    b = jnp.clip(2 / 3 - df / (1.2 * jnp.maximum(problem.n_rows, 1)), 0.25, 0.5)
    b = jnp.minimum(b, loss.b)

    starts, fold_lams = problem.lanes(setup.starts.ridges), task.fold_lams(lams)
    local = task.expand(problem.residuals_of(starts), jnp.ones_like(loss.b))
    offers, scale = ranking.standing(task, starts.coefs, local), jnp.min(local.scale[0])
    starts = starts.take(ranking.best_starts(offers, fold_lams, jnp.zeros_like(fold_lams)))
    by_lam = task._replace(loss=dataclasses.replace(loss, b=b[None]))
    lanes, n_steps, converged = descend(by_lam, fold_lams, scale, starts, controls)

    index, path, held_out = jnp.int32(0), None, None
    if settings.n_folds:
        validation = validate(task, lanes, scale, settings, controls.m_scale)
        found = Sweep(lams, lanes, validation, scale, n_steps, converged)
        index = choose_lam(task, found, settings)
        path = path_of(found, index, len(lams))
        held_out = held_out_residuals(task, lanes.take(index[None]), settings)
    own = dataclasses.replace(loss, b=b[index, 0])
    objective = Objective(problem, own, scale, task.full_penalty, lams[index])
    signs = Signs(tied=setup.data.tied, free_lam=lam is None)
    minimum = polish(objective, lanes.coefs[0, index], controls, signs)
    if settings.lowest:
        minimum = to_lowest(minimum, objective, task.basis, controls, lanes.coefs[0], lam is None)
    r, rows = problem.residuals(minimum.coefs), problem.counted(problem.rows)
    scale = scales.corrected_scale(r, rows, df[index])[0]
    minimum = minimum._replace(scale=scale, path=path, held_out=held_out)
    return minimum.after(n_steps, converged), lanes.take(index[None])


def initial_s_ridge(setup: Setup) -> tuple[Minimum, Lanes]:
    """The paper's start and scale for an MM-estimator."""
    settings, arguments, data = setup[:3]
    model = Model("s", q=2.0)
    settings = dataclasses.replace(settings, model=model, rule="min", lowest=False)
    arguments = arguments._replace(lam=None, penalty_weights=None)
    data = data._replace(
        column_scales=data.units.x_scales, geometry=Geometry(data.geometry.bounded)
    )
    return fit_s_ridge(set_up(settings, arguments, data, setup.task.rows, setup.starts))
