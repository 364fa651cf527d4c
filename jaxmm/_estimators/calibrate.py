"""From raw spectra to a `Calibration`."""

from collections.abc import Sequence
from typing import Any, Literal

from jax import Array

from jaxmm._calibration import driver
from jaxmm._calibration.model import Calibration, as_calibration
from jaxmm._estimators import calling
from jaxmm._host.messages import is_quiet, progress_bar, wants_progress
from jaxmm._inputs.arrays import is_traced
from jaxmm._inputs.axis import axis_of
from jaxmm._inputs.keywords import check_call, key_from_seed
from jaxmm._inputs.labels import column_names
from jaxmm._inputs.pretreatments import check_pretreatments
from jaxmm._records.ensemble import Plan
from jaxmm._records.options import Options
from jaxmm._records.request import MM_LASSO, Arguments, ArrayLike
from jaxmm._results.fit import with_names
from jaxmm._results.provenance import recorded
from jaxmm._run import padding
from jaxmm._run.call import (
    cost_of_call,
    device_of,
    is_cpu,
    is_plain,
    jax_arrays,
    require_room,
    run,
    wants_compiler,
)
from jaxmm._run.padding import bucket
from jaxmm._spectra.pretreatment import Pretreatment

_SECONDS_WORTH_A_BAR = 2.0


@recorded
def calibrate(
    X: ArrayLike,
    y: ArrayLike,
    *,
    pretreatments: Literal["auto"] | Pretreatment | Sequence[Pretreatment] | None = "auto",
    folds: int | ArrayLike = 5,
    groups: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    key: Array | None = None,
    options: Options | None = None,
) -> Calibration:
    """A robust calibration from raw spectra: MM-Lassos and ridges on several pretreatments.

    The prediction is Σ shareₘ · memberₘ(x). The shares are not negative, have the sum 1, and
    minimise the squared errors of held-out rows. Rows that the members cannot predict are left out.

    Args:
        X: (n, p), one raw spectrum in each row. Labels such as 850 or "850nm" give the axis.
            Without them, the channels must be in its order, with any covariates at either end.
        y: (n,), the reference values.
        pretreatments: the candidates. "auto" has seven, of which the first is no pretreatment,
            and None has that one alone. The first candidate starts the search for outliers, and
            is the one in which `outside` compares spectra. Static under `jit`.
        folds: their number, or (n,) labels that give each row its fold.
        groups: (n,) labels of rows that belong together, such as the scans of one sample. Whole
            groups are assigned to the `folds` folds.
        mask: (n,) booleans. False rows have no effect, whatever they hold.
        sample_weight: (n,), each row's share in the fits, the scales and the cross-validation.
        key: PRNG key for the folds. The default is fixed, so a call repeats exactly.
        options: settings of the MM-Lassos, and `outlier_cutoff` for the flags.

    Raises:
        ValueError: on bad input. Under `jit` or `vmap`, bad values set `status` instead.
    """
    keywords = {"folds": folds, "groups": groups, "mask": mask, "sample_weight": sample_weight}
    keywords |= {"key": key, "options": options}

    def check(X: Any, **keywords: Any) -> tuple[Plan, Arguments]:
        settings, arguments = check_call(MM_LASSO, X, **keywords)
        candidates = check_pretreatments(pretreatments, arguments.X.values.shape[1])
        return Plan(settings, candidates, axis), arguments

    X, axis = axis_of(X)
    names = column_names(X)
    if isinstance(X, calling.Unfitted):
        return check(X.X, y=y, **keywords)[0]  # type: ignore[return-value]
    given = {"X": X, "y": y, **keywords}
    if is_plain(arrays := jax_arrays(given)):
        plan, arguments = check(**calling.hosted(given))
        compile = None if options is None else options.compile
        result = _in_stages(plan, arguments, device_of(arrays), compile)
    else:
        result = calling.run_as_given(_calibrate_arrays, *check(**given))
    result = with_names(result, names)
    if not is_traced(result.status):
        calling.act_on_status(result)
    return result


def _calibrate_arrays(plan: Plan, arguments: Arguments) -> Calibration:
    return as_calibration(driver.ensemble(plan, arguments))


def _in_stages(plan: Plan, arguments: Arguments, device: Any, compile: bool | None) -> Calibration:
    """One program for each stage, so that the host can show its progress between them."""
    shape = arguments.X.values.shape
    if is_cpu(device):
        require_room(shape, arguments.X.values.dtype, plan)
    seconds = cost_of_call(shape, plan)
    compiled = wants_compiler(compile, seconds, plan)
    # A column of zeros would be a channel to the filters.
    padded = Arguments(**padding.pad(arguments._asdict(), bucket(shape, penalised=False)))
    padded = padded._replace(key=key_from_seed(0) if arguments.key is None else arguments.key)
    shown = seconds > _SECONDS_WORTH_A_BAR and not is_quiet() and wants_progress(None)
    result: Any = None
    with progress_bar(shown, "calibrate", 0, len(driver.STAGES), "stage") as advance:
        for stage in driver.STAGES:
            result = run(
                stage, (plan,), (padded, result), device, compiled=compiled, threaded=False
            )
            advance(1)
    return calling.on_device(padding.trim(as_calibration(result), shape), device)
