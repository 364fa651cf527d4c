"""The one way from a call to a Fit."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
from jax import Array

from jaxmm._calibration.model import Calibration
from jaxmm._engine import driver
from jaxmm._host import forks
from jaxmm._host.messages import announced_jit, warn
from jaxmm._inputs.arrays import is_traced, on_host
from jaxmm._inputs.keywords import check_call, key_from_seed
from jaxmm._inputs.labels import column_names
from jaxmm._records.request import Arguments, Centred, Model, Settings
from jaxmm._records.status import Doubt, FitWarning, Status
from jaxmm._results.fit import Fit, with_names, wrap_estimate
from jaxmm._run import cache, meshes, padding
from jaxmm._run.call import (
    cost_of_fit,
    device_of,
    is_cpu,
    is_plain,
    jax_arrays,
    require_room,
    run,
    wants_compiler,
)
from jaxmm._run.padding import bucket

_Result = TypeVar("_Result", Fit, Calibration)

# A smaller matrix is factorised no sooner by several threads.
_SIDE_WORTH_THREADS = 512


class Unfitted(NamedTuple):
    """In place of X, it has an estimator check its call and give the `Settings`, not a fit."""

    X: Centred


def estimate(model: Model, X: Any, y: Any, **keywords: Any) -> Any:
    """Check the call, run the fit and, unless it is traced, act on its status."""
    if isinstance(X, Unfitted):
        return check_call(model, X.X, y, **keywords)[0]
    given = {"X": X, "y": y, **keywords}
    if is_plain(arrays := jax_arrays(given)):
        compile = getattr(keywords["options"], "compile", None)
        fit = _fit_padded(*check_call(model, **hosted(given)), device_of(arrays), compile)
    else:
        fit = run_as_given(fit_arrays, *check_call(model, **given))
    fit = with_names(fit, column_names(X))
    if not is_traced(fit.status):
        act_on_status(fit)
    return fit


def fit_arrays(settings: Settings, arguments: Arguments) -> Fit:
    """The program of every estimator."""
    return wrap_estimate(driver.estimate(settings, arguments))


def hosted(given: dict[str, Any]) -> dict[str, Any]:
    return {name: x if name == "key" else _to_host(x) for name, x in given.items()}


def _to_host(x: Any) -> Any:
    """JAX's arrays as NumPy's, on which the checks and casts compile nothing."""
    if type(x) is tuple:
        return tuple(map(_to_host, x))
    return on_host(x) if isinstance(x, Array) else x


def _fit_padded(settings: Settings, arguments: Arguments, device: Any, compile: bool | None) -> Fit:
    """The fit by the program of its bucket, on `device`, or uncommitted if that is None."""
    model, shape = settings.model, arguments.X.values.shape
    if is_cpu(device):
        require_room(shape, arguments.X.values.dtype, settings, arguments.lam)
    padded = padding.pad(arguments._asdict(), bucket(shape, penalised=model.q is not None))
    # Calls that differ only in their name, or in leaving the key out, share a program.
    nameless = dataclasses.replace(settings, model=dataclasses.replace(model, name=""))
    key = key_from_seed(0) if arguments.key is None else arguments.key
    fit = run(
        fit_arrays,
        (nameless,),
        (Arguments(**padded)._replace(key=key),),
        device,
        compiled=wants_compiler(compile, cost_of_fit(shape, settings)),
        threaded=min(shape) >= _SIDE_WORTH_THREADS,
    )
    pilot = fit.pilot and dataclasses.replace(fit.pilot, estimator=model.pilot.name)
    fit = dataclasses.replace(fit, estimator=model.name, pilot=pilot)
    return on_device(padding.trim(fit, shape), device)


def run_as_given(program: Callable[..., _Result], static: Any, arguments: Arguments) -> _Result:
    """`program(static, arguments)` under `jit`, without padding."""
    arguments = on_device(arguments, None)
    shapes = jax.tree.map(lambda x: (x.shape, x.dtype), arguments)
    with meshes.context_of(arguments):
        return _jitted(program, static, shapes)(arguments)


def on_device(arrays: Any, device: Any) -> Any:
    """Move those that are on the host, by an explicit transfer, which jax.transfer_guard allows."""
    leaves, tree = jax.tree.flatten(arrays)
    moved = iter(forks.device_put([x for x in leaves if not isinstance(x, Array)], device))
    return jax.tree.unflatten(tree, [x if isinstance(x, Array) else next(moved) for x in leaves])


def act_on_status(fit: Fit | Calibration) -> None:
    """Raise if there is no fit, and warn of anything else that the user should know."""
    code, flags = forks.device_get((fit.status, fit.doubts))
    status, doubts = Status(int(code)), Doubt(int(flags))
    if status.is_fault:
        raise ValueError(status.message)
    remarks = [status.message] * (status != Status.SUCCESS)
    remarks += [f"Doubt.{doubt.name}: {doubt.message}" for doubt in doubts]
    if remarks:
        warn(f"{fit.estimator}: " + "\n".join(remarks), FitWarning)


@functools.lru_cache(maxsize=cache.MOST_PROGRAMS)
def _jitted(program: Callable[..., Any], static: Any, shapes: Any) -> Callable[[Arguments], Any]:
    """A `jit` for each signature, so that the least recently used can be freed."""

    @announced_jit
    def fit(arguments: Arguments) -> Any:
        return meshes.call(functools.partial(program, static), arguments)

    return fit
