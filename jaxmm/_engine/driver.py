"""The whole of a fit, as one pure function of arrays. docs/method.md explains each stage.

    standardize   the arguments        ->  a problem, its basis and its folds
    starts        the problem          ->  candidates for each fold
    rounds        a task, its starts   ->  a sweep over λ, by way of `passes`, `sweep` and `descent`
    choice        the sweep            ->  one lane
    polish        that lane            ->  a minimum, and its status
    result        the minimum          ->  a `Fit` in the user's units

`penalized`, `two_steps` and `unpenalized` put the middle three together for each kind of model.
"""

from collections.abc import Callable
from typing import Any

from jax import lax

from jaxmm._core.arrays import FoldRows
from jaxmm._core.batching import in_turn_on_cpu
from jaxmm._core.derivatives import refuse_derivative
from jaxmm._engine import penalized, unpenalized
from jaxmm._engine.faults import defuse, find_fault, with_sentinels
from jaxmm._engine.folds import fold_rows
from jaxmm._engine.penalized import fit_s_ridge, set_up, start
from jaxmm._engine.problem import Minimum
from jaxmm._engine.result import as_fit
from jaxmm._engine.standardize import Standardized, standardize, widened
from jaxmm._engine.starts import Starts
from jaxmm._engine.two_steps import fit_adaptive, fit_trimmed
from jaxmm._records.request import Arguments, Settings
from jaxmm._results.fit import Fit
from jaxmm._results.result import void_if_faulty


def fit_model(settings: Settings, arguments: Arguments) -> Fit:
    return fit_with_data(settings, arguments)[0]


def fit_with_data(
    settings: Settings, arguments: Arguments
) -> tuple[Fit, Standardized, FoldRows | None]:
    """The fit, with the data and the folds that it came from."""
    arguments = _refuse_what_has_no_derivative(settings, arguments)
    fault = find_fault(settings, arguments)
    arguments = defuse(arguments, fault)
    data, rows = standardize(arguments, settings), None
    if settings.model.q is None:
        pilot, minimum = _search(_unpenalized, settings, arguments, data)
    else:
        rows = fold_rows(settings, arguments, data.copies.leaders)
        starts = _search(start, arguments, data, rows)
        if settings.standardize:
            data = widened(data, starts.sparse[0, 0], arguments.controls)
        pilot, minimum = _search(_penalized, settings, arguments, data, rows, starts)
    result = as_fit(settings, arguments, data, pilot, minimum)
    return void_if_faulty(result, with_sentinels(fault, data.swamped)), data, rows


def _search(function: Callable[..., Any], *arguments: Any) -> Any:
    """Nothing that iterates is differentiated: `as_fit` gives the minimum its derivative."""
    return in_turn_on_cpu(function)(*lax.stop_gradient(arguments))


def _penalized(
    settings: Settings, arguments: Arguments, data: Standardized, rows: FoldRows, starts: Starts
) -> tuple[Minimum | None, Minimum]:
    """The pilot, if the model has one, and the fit."""
    model, setup = settings.model, set_up(settings, arguments, data, rows, starts)
    if model.adaptive:
        return fit_adaptive(setup)
    if model.loss == "trimmed":
        return fit_trimmed(setup)
    fit = fit_s_ridge if model.is_s_ridge else penalized.fit_penalized
    return None, fit(setup)[0]


def _unpenalized(
    settings: Settings, arguments: Arguments, data: Standardized
) -> tuple[Minimum | None, Minimum]:
    if settings.model.loss == "s":
        return None, unpenalized.fit_s(settings, arguments, data)
    return unpenalized.fit_mm(settings, arguments, data)


def _refuse_what_has_no_derivative(settings: Settings, arguments: Arguments) -> Arguments:
    model = settings.model
    if model.q is not None and (arguments.lam is None or arguments.lam.ndim):
        return refuse_derivative(
            arguments,
            "A fit has no derivative when it chooses lambda by cross-validation."
            " Pass one number as `lam`, such as the `lam` of an earlier fit.",
        )
    if model.is_s_ridge:
        return refuse_derivative(
            arguments,
            "An S-Ridge fit has no derivative. Use mm_ridge with one number as `lam` instead.",
        )
    return arguments
