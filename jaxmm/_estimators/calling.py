"""From the checks of an estimator to a public function, and the procedure of a single fit."""

import dataclasses
import functools
import inspect
import math
import typing
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, ParamSpec, cast

from jax import Array

from jaxmm._engine.driver import fit_model
from jaxmm._host import forks
from jaxmm._host.messages import warn
from jaxmm._host.resources import require_memory
from jaxmm._inputs.arrays import is_traced, on_host
from jaxmm._inputs.keywords import check_call, key_from_seed
from jaxmm._inputs.labels import Names, column_names
from jaxmm._records.options import Options
from jaxmm._records.request import Arguments, Model, Settings
from jaxmm._records.status import Doubt, FitWarning, Status
from jaxmm._results.fit import Fit
from jaxmm._results.result import AnyResult, Result, replaced, with_names, with_provenance
from jaxmm._run import padding
from jaxmm._run.call import Call, Procedure, on_device, place_of, run
from jaxmm._run.padding import Size

_P = ParamSpec("_P")
# A smaller matrix is factorised no sooner by several threads.
_SIDE_WORTH_THREADS = 512
_A_FIT, _AN_ENTRY, _A_PRODUCT = 0.02, 1.5e-6, 1.5e-8  # seconds
# The numbers held at once. For each entry of a lane, our programs hold from 6 to over 50.
_LEAST_A_LANE, _LEAST_A_CELL = 6, 5


def estimator(check: Callable[_P, Call[AnyResult]]) -> Callable[_P, AnyResult]:
    """The function that runs the `Call` which `check` makes of its arguments."""

    @functools.wraps(check)
    def function(X: Any, y: Any, **keywords: Any) -> Any:
        return estimate(check, X, y, keywords, column_names(X))

    signature = inspect.signature(check)
    [returns] = typing.get_args(signature.return_annotation)
    function.__signature__ = signature.replace(return_annotation=returns)  # type: ignore[attr-defined]
    function.__annotations__ = check.__annotations__ | {"return": returns}
    return cast(Any, function)


def check_of(function: Any) -> Callable[..., Call] | None:
    """The `check` inside one of our estimators. Any other function, even a wrapper, has None."""
    return function.__wrapped__ if getattr(function, "__globals__", None) is globals() else None


def estimate(check: Callable, X: Any, y: Any, keywords: dict[str, Any], names: Names | None) -> Any:
    """Check and run a call. Unless it is traced, act on its status and note how it was made."""
    given, name = {"X": X, "y": y, **keywords}, check.__name__
    if (place := place_of(given)).is_plain:
        given = {key: x if key == "key" else _hosted(x) for key, x in given.items()}
    call: Call[Result] = check(**given)
    result = run(call._replace(procedure=call.procedure.for_columns(names)), place, name)
    result = with_names(replaced(result, estimator=name), names)
    if is_traced(result.status):
        return result
    _act_on_status(result)
    result, keywords = on_device(result, place.device), (check.__kwdefaults__ or {}) | keywords
    return result if is_traced(result) else with_provenance(result, name, keywords)


def _hosted(x: Any) -> Any:
    """JAX's arrays as NumPy's, on which the checks and casts compile nothing."""
    if type(x) is tuple:
        return tuple(map(_hosted, x))
    return on_host(x) if isinstance(x, Array) else x


def _act_on_status(fit: Result) -> None:
    """Raise if there is no fit, and warn of anything else that the user should know."""
    code, flags = forks.device_get((fit.status, fit.doubts))
    status, doubts = Status(int(code)), Doubt(int(flags))
    if status.is_fault:
        raise ValueError(status.message)
    remarks = [status.message] * (status != Status.SUCCESS)
    remarks += [f"Doubt.{doubt.name}: {doubt.message}" for doubt in doubts]
    if remarks:
        warn(f"{fit.estimator}: " + "\n".join(remarks), FitWarning)


@dataclasses.dataclass(frozen=True)
class Fitting(Procedure):
    settings: Settings

    stages: ClassVar[tuple[Callable[..., Any], ...]] = (fit_model,)
    record = Arguments

    @property
    def static(self) -> tuple[Hashable, ...]:
        return (self.settings,)

    def seconds(self, shape: Size) -> float:
        settings = self.settings
        return seconds_of_lanes((1 + settings.n_folds * settings.repeats) * settings.n_lams, shape)

    def require_room(self, shape: Size, arguments: Arguments) -> None:
        cure = "Use fewer folds, repeats, values of lam or starts, or less data."
        self._require_room(shape, arguments, 0, cure)

    def _require_room(self, shape: Size, arguments: Arguments, copies: int, cure: str) -> None:
        settings, lam = self.settings, arguments.lam
        lanes = 1 + settings.n_folds * settings.repeats
        if settings.model.q is None:
            lanes = settings.n_starts
        elif lam is None or lam.ndim:
            lanes *= settings.n_lams if lam is None else len(lam)
        numbers = _LEAST_A_LANE * int(lanes) * sum(shape)
        numbers += (_LEAST_A_CELL + copies) * math.prod(shape)
        what = "A fit to {:,} rows and {:,} columns".format(*shape)
        require_memory(numbers * arguments.X.values.dtype.itemsize, what, cure)

    def gains_from_threads(self, shape: Size) -> bool:
        return min(shape) >= _SIDE_WORTH_THREADS

    def bucket(self, shape: Size) -> Size:
        """Without a penalty, each added column would call for one more row."""
        return padding.bucket(shape, columns=self.settings.model.q is not None)

    def padded(self, arguments: Arguments, shape: Size) -> Arguments:
        """With the default key spelt out, so that a call which leaves it out shares the program."""
        key = key_from_seed(0) if arguments.key is None else arguments.key
        return Arguments(**padding.pad(arguments._asdict(), shape))._replace(key=key)


def seconds_of_lanes(lanes: int, shape: Size) -> float:
    """Each passes over n + p entries, and multiplies them by a basis of min(n, p) columns."""
    return _A_FIT + lanes * sum(shape) * (_AN_ENTRY + _A_PRODUCT * min(shape))


def fitting(model: Model, given: dict[str, Any], constant: float | None = None) -> Call[Fit]:
    """`given` has an estimator's arguments by name, and `constant` is the `model`'s own number."""
    settings, arguments = check_call(model, given, constant)
    options = given["options"] or Options()
    return Call(Fitting(settings), arguments, arguments.X.values.shape, options.compile)
