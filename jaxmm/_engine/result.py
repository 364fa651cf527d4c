"""From a standardised solution to an estimate in the user's units."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jaxmm._core.arrays import ByRow, Integer, RowMask, Scalar, divide, dot, indicator, saturate
from jaxmm._core.batching import in_turn_on_cpu
from jaxmm._core.derivatives import without_derivative
from jaxmm._core.losses import MLoss
from jaxmm._engine.doubts import are_dependent, doubts_of_residuals
from jaxmm._engine.objective import Objective, make_loss, make_penalty, mix
from jaxmm._engine.polish import exact_objective, lies_on_fit
from jaxmm._engine.problem import Minimum, flag
from jaxmm._engine.standardize import Standardized
from jaxmm._engine.two_steps import reweighted_objective
from jaxmm._engine.uncertainty import column_leverage, measure_domain, minimizer, standard_errors
from jaxmm._records.request import Arguments, Model, Settings
from jaxmm._records.status import Doubt, Status
from jaxmm._results.fit import Anchor, Fit, Path


def as_fit(
    settings: Settings,
    arguments: Arguments,
    data: Standardized,
    pilot: Minimum | None,
    minimum: Minimum,
) -> Fit:
    model = settings.model
    objective, lam_unit = _objective(model, settings, arguments, data, minimum, pilot)
    if model.reweight and pilot is not None:
        objective = reweighted_objective(objective, pilot)
    fit = _in_user_units(model, settings, arguments, data, objective, lam_unit, minimum)
    domain = measure_domain(data, fit.mask & ~fit.outliers, fit.anchor.x)
    if pilot is None:
        return dataclasses.replace(fit, domain=domain)
    given = arguments if model.reweight else arguments._replace(lam=None)
    objective, lam_unit = _objective(model.pilot, settings, given, data, pilot, None)
    first = _in_user_units(model.pilot, settings, given, data, objective, lam_unit, pilot)
    if model.adaptive:
        first = without_derivative(first, (_sources(arguments), arguments.scale))
    first = dataclasses.replace(first, domain=domain, estimator=model.pilot_name)
    return dataclasses.replace(fit, domain=domain, pilot=first)


def _objective(
    model: Model,
    settings: Settings,
    arguments: Arguments,
    data: Standardized,
    minimum: Minimum,
    pilot: Minimum | None,
) -> tuple[Objective, Scalar]:
    """What `minimum` minimises, as a differentiable function of the arguments, and λ's unit."""
    loss = (
        make_loss(model, settings.family, arguments, data) if model.loss == "mm" else minimum.loss
    )
    penalty, lam_unit = make_penalty(model, arguments, data, pilot and pilot.coefs)
    lam, scale = minimum.lam, jnp.maximum(minimum.scale, data.problem.floor)
    if arguments.lam is not None and arguments.lam.ndim == 0:
        lam = arguments.lam * lam_unit
    if arguments.scale is not None:
        scale = arguments.scale / data.units.of_scale
    return Objective(data.problem, loss, scale, penalty, lam), lam_unit


def _in_user_units(
    model: Model,
    settings: Settings,
    arguments: Arguments,
    data: Standardized,
    objective: Objective,
    lam_unit: Scalar,
    minimum: Minimum,
) -> Fit:
    """The `Fit` of one `minimum`, which gets its derivative here."""
    problem, units, exact = data.problem, data.units, minimum.exact
    X, y, mask = arguments.X, arguments.y, arguments.mask
    coefs = minimizer(exact_objective(objective, minimum.coefs, exact), minimum.coefs)
    r = problem.residuals(coefs)
    local = objective.expand(r)
    level, coef = units.to_user(coefs)

    def intercepts(level: Array, coef: Array) -> Array:
        shift = dot(coef, X.origin[0]) + dot(coef, X.origin[1] + units.x_centres)
        return (y.origin[0] - shift) + (y.origin[1] + level)

    cells = jnp.where(mask[:, None] & (coef != 0)[None], X.values - units.x_centres[None], 0)
    residuals = y.values - level - dot(saturate(cells), coef)
    residuals = jnp.where(mask, jnp.nan_to_num(residuals, nan=float(jnp.finfo(r.dtype).max)), 0)
    on_fit = lies_on_fit(problem, r)
    limit = arguments.controls.outlier_cutoff * minimum.scale
    within = jnp.where(exact, on_fit, jnp.abs(r) <= limit)
    random_folds = settings.n_folds > 0 and not settings.batches
    doubts = _doubts(*lax.stop_gradient((data, minimum, r)), mask & within, random_folds)
    weights = local.weights if problem.counts is None else divide(local.weights, problem.counts)

    given = arguments.lam is not None and arguments.lam.ndim == 0
    lam = arguments.lam if arguments.lam is not None and given else minimum.lam / lam_unit
    path = Path(lam[None], coef[None], intercepts(level, coef)[None], None, None)
    if minimum.path is not None:
        lams, grid_coefs, cv_loss, cv_se, chosen = minimum.path
        lams = lams / lam_unit if arguments.lam is None else arguments.lam
        lam = jnp.where(exact & (arguments.lam is None), 0, lams[chosen])
        levels, path_coefs = units.to_user(grid_coefs.at[chosen].set(coefs))
        unit = units.of_scale if settings.cv_loss == "tau" else 1
        path = Path(lams, path_coefs, intercepts(levels, path_coefs), cv_loss * unit, cv_se * unit)

    scale = arguments.scale
    if scale is None or not objective.loss.fixed_scale:
        depends = _sources(arguments), None if model.loss == "mm" else arguments.lam
        scale = without_derivative(jnp.where(exact, 0, minimum.scale * units.of_scale), depends)
    held_out = leverage = None
    if minimum.held_out is not None:
        held_out = jnp.nan_to_num(
            lax.stop_gradient(problem.with_noise(minimum.held_out)) * units.y_scale,
            nan=float(jnp.finfo(r.dtype).max),
        )
        held_out = jnp.where(mask, jnp.where(exact, lax.stop_gradient(residuals), held_out), 0)
        fitted = jnp.where(mask, saturate(y.values - held_out), 0)
        leverage = in_turn_on_cpu(column_leverage)(
            *lax.stop_gradient((data, coefs, indicator(problem.counted(mask & within), r), fitted))
        )
        held_out = without_derivative(held_out, coefs)
    errors = intercept_error = None
    if model.is_normal:
        x0 = X.origin.sum(axis=0) + units.x_centres
        contrast = jnp.append(units.intercept_column, -x0 / units.x_scales)
        errors, intercept_error = in_turn_on_cpu(standard_errors)(
            *lax.stop_gradient((objective, coefs, r, local, contrast)), arguments.controls.sandwich
        )
        errors, intercept_error = without_derivative(
            (
                jnp.where(exact, 0, units.to_user(errors)[1]),
                jnp.where(exact, 0, intercept_error * units.y_scale),
            ),
            coefs,
        )
    representable = jnp.all(jnp.isfinite(coef)) & jnp.isfinite(path.intercepts[0] + lam + scale)
    return Fit(
        coef=coef,
        intercept=intercepts(level, coef),
        scale=scale,
        lam=lam,
        residuals=residuals,
        weights=jnp.where(exact, on_fit.astype(r.dtype), jnp.minimum(weights, 1)),
        outliers=mask & ~within,
        mask=mask,
        status=jnp.where(representable, minimum.status, jnp.int32(Status.OUT_OF_RANGE)),
        n_iter=minimum.n_steps,
        path=path,
        column_scales=data.column_scales,
        c1=objective.loss.c if isinstance(objective.loss, MLoss) else None,
        standard_errors=errors,
        intercept_error=intercept_error,
        pilot=None,
        anchor=Anchor(
            jnp.concatenate([X.origin, units.x_centres[None]]), jnp.append(y.origin, level)
        ),
        estimator="",  # the host names it, so that estimators of one model share a program
        doubts=doubts,
        held_out_residuals=held_out,
        sample_weight=_in_rows(arguments.sample_weight, mask),
        noise=_in_rows(arguments.noise, mask),
        leverage=leverage,
        l1_ratio=mix(arguments, data)[0] if model.mixed else None,
    )


def _doubts(
    data: Standardized, minimum: Minimum, r: ByRow, good: RowMask, random_folds: bool
) -> Integer:
    problem, copies = data.problem, data.copies
    doubts = minimum.doubts | doubts_of_residuals(problem, copies.voters, r, minimum.scale)
    doubts |= flag(Doubt.BAD_CELLS, data.spiked)
    if random_folds and minimum.held_out is not None:
        errors = minimum.held_out / jnp.maximum(minimum.scale, problem.floor)
        dependent = are_dependent(problem, data.basis, errors, good, copies.leaders)
        doubts |= flag(Doubt.DEPENDENT_ROWS, dependent)
    few_values = flag(Doubt.FEW_VALUES, problem.coarse & jnp.any(problem.rows & ~good))
    return jnp.where(minimum.exact, few_values, doubts)


def _sources(arguments: Arguments) -> tuple[Array | None, ...]:
    """What every estimate depends on."""
    by_row = arguments.X.values, arguments.y.values, arguments.sample_weight, arguments.noise
    return *by_row, arguments.penalty_weights, arguments.c1


def _in_rows(x: Array | None, mask: Array) -> Array | None:
    return None if x is None else jnp.where(mask, x, 0)
