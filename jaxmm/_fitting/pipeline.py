"""The whole of a fit, as one pure function of arrays."""

import dataclasses
import functools

import jax.numpy as jnp
from jax import Array, lax

from jaxmm._core.batching import in_turn_on_cpu
from jaxmm._fit import Fit
from jaxmm._fitting import adaptive, reweighted, unpenalized
from jaxmm._fitting.column_scales import widened
from jaxmm._fitting.domain import measure_domain
from jaxmm._fitting.faults import defuse, find_fault
from jaxmm._fitting.finish import Stage
from jaxmm._fitting.objectives import make_loss, make_penalty
from jaxmm._fitting.penalized import fit_penalized
from jaxmm._fitting.request import Arguments, Model, Settings
from jaxmm._fitting.results import build_fit, sources, void_if_faulty
from jaxmm._fitting.standardize import Standardized, standardize
from jaxmm._solvers.derivatives import refuse_derivative, without_derivative
from jaxmm._solvers.objective import Objective
from jaxmm._status import Status


def fit_arrays(settings: Settings, arguments: Arguments) -> Fit:
    model = settings.model
    if model.q is not None and (arguments.lam is None or arguments.lam.ndim):
        arguments = refuse_derivative(
            arguments,
            f"{model.name} has no derivative when it chooses λ by cross-validation."
            " Pass one number as `lam`, such as the `lam` of an earlier fit.",
        )
    elif model.is_s_ridge:
        arguments = refuse_derivative(arguments, "An S-Ridge has no derivative. Use mm_ridge.")
    fault = find_fault(settings, arguments)
    arguments = defuse(arguments, fault)
    data = standardize(arguments, settings)
    swamped = data.problem.is_half(data.sentinel_rows)
    fault = jnp.where((fault == 0) & swamped, jnp.int32(Status.TOO_MANY_SENTINELS), fault)
    data = data._replace(problem=data.problem._replace(trivial=data.problem.trivial | swamped))

    solve = in_turn_on_cpu(functools.partial(_solve, settings))
    pilot, stage = solve(*lax.stop_gradient((arguments, data)))
    data = widened(data, stage.start, arguments.controls)

    def objective(model: Model, arguments: Arguments, stage: Stage) -> tuple[Objective, Array]:
        return _objective(model, settings, arguments, data, stage, pilot)

    final, lam_unit = objective(model, arguments, stage)
    if model.reweight and pilot is not None:
        final = reweighted.reweighted_objective(final, pilot)
    fit = build_fit(model, settings, arguments, data, final, lam_unit, stage)
    fit = dataclasses.replace(
        fit, domain=measure_domain(data, fit.mask & ~fit.outliers, fit.anchor.x)
    )
    if pilot is not None:
        first = model.pilot
        given = arguments if model.reweight else arguments._replace(lam=None)
        pilot_fit = build_fit(first, settings, given, data, *objective(first, given, pilot), pilot)
        if model.adaptive:
            pilot_fit = without_derivative(pilot_fit, (sources(arguments), arguments.scale))
        pilot_fit = dataclasses.replace(pilot_fit, domain=fit.domain)
        fit = dataclasses.replace(fit, pilot=pilot_fit)
    return void_if_faulty(fit, fault)


def _solve(
    settings: Settings, arguments: Arguments, data: Standardized
) -> tuple[Stage | None, Stage]:
    """The pilot, if the model has one, and the fit. Nothing in here is differentiated."""
    model = settings.model
    if model.q is None and model.loss == "s":
        return None, unpenalized.fit_s(settings, arguments, data)
    if model.q is None:
        return unpenalized.fit_mm(settings, arguments, data)
    if model.adaptive:
        return adaptive.fit_adaptive(settings, arguments, data)
    stage = fit_penalized(settings, arguments, data).stage
    if model.loss != "trimmed":
        return None, stage
    data = widened(data, stage.start, arguments.controls)
    objective, _ = _objective(model, settings, arguments, data, stage, None)
    raw = stage.with_scale(reweighted.consistent_scale(objective, stage.coefs))
    return (
        (raw, reweighted.fit_reweighted(objective, raw, arguments.controls.precision))
        if model.reweight
        else (None, raw)
    )


def _objective(
    model: Model,
    settings: Settings,
    arguments: Arguments,
    data: Standardized,
    stage: Stage,
    pilot: Stage | None,
) -> tuple[Objective, Array]:
    """What `stage` minimises, as a differentiable function of the arguments, and λ's unit."""
    loss = make_loss(model, settings.family, arguments, data) if model.loss == "mm" else stage.loss
    penalty, lam_unit = make_penalty(model, arguments, data, pilot and pilot.coefs)
    lam, scale = stage.lam, jnp.maximum(stage.scale, data.problem.floor)
    if arguments.lam is not None and arguments.lam.ndim == 0:
        lam = arguments.lam * lam_unit
    if arguments.scale is not None:
        scale = arguments.scale / data.units.of_scale
    return Objective(data.problem, loss, scale, penalty, lam), lam_unit
