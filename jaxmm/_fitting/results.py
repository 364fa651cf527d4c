"""From a standardised solution to a Fit in the user's units."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmm._core.arrays import divide, dot, saturate
from jaxmm._core.batching import in_turn_on_cpu
from jaxmm._core.losses import MLoss
from jaxmm._doubts import Doubt
from jaxmm._fit import Anchor, Fit, Path
from jaxmm._fitting.doubts import doubts_of_residuals, flag
from jaxmm._fitting.finish import Stage, as_exact, lies_on_fit
from jaxmm._fitting.inference import standard_errors
from jaxmm._fitting.order import are_dependent
from jaxmm._fitting.request import Arguments, Model, Settings
from jaxmm._fitting.standardize import Standardized
from jaxmm._solvers.derivatives import minimizer, without_derivative
from jaxmm._solvers.objective import Objective
from jaxmm._status import Status


def build_fit(
    model: Model,
    settings: Settings,
    arguments: Arguments,
    data: Standardized,
    objective: Objective,
    lam_unit: Array,
    stage: Stage,
) -> Fit:
    problem, units, exact = data.problem, data.units, stage.exact
    X, y, mask = arguments.X, arguments.y, arguments.mask
    coefs = minimizer(as_exact(objective, stage.coefs, exact), stage.coefs)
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
    limit = arguments.controls.outlier_cutoff * stage.scale
    within = jnp.where(exact, on_fit, jnp.abs(r) <= limit)
    random_folds = settings.n_folds > 0 and arguments.labels is None and arguments.groups is None
    doubts = _doubts(*lax.stop_gradient((data, stage, r)), mask & within, random_folds)
    weights = local.weights if problem.counts is None else divide(local.weights, problem.counts)

    given = arguments.lam is not None and arguments.lam.ndim == 0
    lam = arguments.lam if arguments.lam is not None and given else stage.lam / lam_unit
    path = Path(lam[None], coef[None], intercepts(level, coef)[None], None, None)
    if stage.grid is not None:
        lams, grid_coefs, chosen, cv_loss, cv_se = stage.grid
        lams = lams / lam_unit if arguments.lam is None else arguments.lam
        lam = jnp.where(exact & (arguments.lam is None), 0, lams[chosen])
        levels, path_coefs = units.to_user(grid_coefs.at[chosen].set(coefs))
        unit = units.of_scale if settings.cv_loss == "tau" else 1
        path = Path(lams, path_coefs, intercepts(levels, path_coefs), cv_loss * unit, cv_se * unit)

    scale = arguments.scale
    if scale is None or not objective.loss.fixed_scale:
        depends = sources(arguments), None if model.loss == "mm" else arguments.lam
        scale = without_derivative(jnp.where(exact, 0, stage.scale * units.of_scale), depends)
    held_out = None
    if stage.held_out is not None:
        held_out = jnp.nan_to_num(
            lax.stop_gradient(problem.with_noise(stage.held_out)) * units.y_scale,
            nan=float(jnp.finfo(r.dtype).max),
        )
        held_out = jnp.where(mask, jnp.where(exact, lax.stop_gradient(residuals), held_out), 0)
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
        status=jnp.where(representable, stage.status, jnp.int32(Status.OUT_OF_RANGE)),
        n_iter=stage.n_steps,
        path=path,
        column_scales=data.column_scales,
        c1=objective.loss.c if isinstance(objective.loss, MLoss) else None,
        standard_errors=errors,
        intercept_error=intercept_error,
        pilot=None,
        anchor=Anchor(
            jnp.concatenate([X.origin, units.x_centres[None]]), jnp.append(y.origin, level)
        ),
        estimator=model.name,
        doubts=doubts,
        held_out_residuals=held_out,
        sample_weight=_in_rows(arguments.sample_weight, mask),
        noise=_in_rows(arguments.noise, mask),
    )


def _doubts(data: Standardized, stage: Stage, r: Array, good: Array, random_folds: bool) -> Array:
    problem, copies = data.problem, data.copies
    doubts = stage.doubts | doubts_of_residuals(problem, copies.voters, r, stage.scale)
    doubts |= flag(Doubt.BAD_CELLS, data.spiked)
    if random_folds and stage.held_out is not None:
        errors = stage.held_out / jnp.maximum(stage.scale, problem.floor)
        dependent = are_dependent(problem, data.basis, errors, good, copies.leaders)
        doubts |= flag(Doubt.DEPENDENT_ROWS, dependent)
    few_values = flag(Doubt.FEW_VALUES, problem.coarse & jnp.any(problem.rows & ~good))
    return jnp.where(stage.exact, few_values, doubts)


def sources(arguments: Arguments) -> tuple[Array | None, ...]:
    """What every estimate depends on."""
    by_row = arguments.X.values, arguments.y.values, arguments.sample_weight, arguments.noise
    return *by_row, arguments.penalty_weights, arguments.c1


def _in_rows(x: Array | None, mask: Array) -> Array | None:
    return None if x is None else jnp.where(mask, x, 0)


def void_if_faulty(fit: Fit, fault: Array) -> Fit:
    """NaN in place of every estimate, so that a fault cannot pass for a fit."""
    status = jnp.where(fault == 0, fit.status, fault)
    faulty = status >= int(Status.NONFINITE_DATA)
    pilot = fit.pilot and void_if_faulty(fit.pilot, jnp.where(faulty, status, 0))

    def void(x: Array) -> Array:
        return jnp.where(faulty, jnp.nan, x) if jnp.issubdtype(x.dtype, jnp.floating) else x

    fit = jax.tree.map(void, dataclasses.replace(fit, pilot=None))
    outliers = fit.outliers & ~faulty
    doubts = None if fit.doubts is None else jnp.where(faulty, 0, fit.doubts)
    return dataclasses.replace(fit, status=status, outliers=outliers, doubts=doubts, pilot=pilot)
