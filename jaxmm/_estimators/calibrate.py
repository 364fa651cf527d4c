"""From raw spectra to a `Calibration`."""

import dataclasses
import math
from collections.abc import Hashable, Sequence
from typing import Any, Literal, Self

from jax import Array

from jaxmm._calibration.driver import STAGES
from jaxmm._calibration.model import Calibration
from jaxmm._calibration.samples import Plan
from jaxmm._core.batching import in_turn_on_cpu
from jaxmm._core.derivatives import refuse_derivative
from jaxmm._estimators.calling import Fitting, estimator
from jaxmm._inputs.arrays import require
from jaxmm._inputs.keywords import check_call
from jaxmm._inputs.labels import Names
from jaxmm._records import limits
from jaxmm._records.options import Options
from jaxmm._records.request import MM_LASSO, Arguments, ArrayLike
from jaxmm._run import padding
from jaxmm._run.call import Call
from jaxmm._run.padding import Size
from jaxmm._spectra.channels import Axis, read_axis
from jaxmm._spectra.pretreatment import Pretreatment, usual_window

_A_RIDGE, _A_RIDGE_CELL = 0.01, 1.5e-7  # seconds


@estimator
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
) -> Call[Calibration]:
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
    settings, arguments = check_call(MM_LASSO, locals())
    shape = arguments.X.values.shape
    procedure = Calibrating(settings, check_pretreatments(pretreatments, shape[1]))
    return Call(procedure, arguments, shape, (options or Options()).compile)


@dataclasses.dataclass(frozen=True)
class Calibrating(Fitting):
    pretreatments: tuple[Pretreatment, ...]
    axis: Axis | None = None

    stages = STAGES
    worth_compiling = 3 * Fitting.worth_compiling  # by the time that its programs take to compile

    @property
    def static(self) -> tuple[Hashable, ...]:
        return (Plan(self.settings, self.pretreatments, self.axis),)

    def seconds(self, shape: Size) -> float:
        """Two fits' worth of MM-Lassos, and ridges that grow with X."""
        ridges = len(self.pretreatments) * (1 + self.settings.n_folds)
        return 2 * super().seconds(shape) + ridges * (_A_RIDGE + _A_RIDGE_CELL * math.prod(shape))

    def require_room(self, shape: Size, arguments: Arguments) -> None:
        """It holds each pretreated copy of X before and after centring, and stacked."""
        cure = "Use fewer pretreatments or folds, or average neighbouring channels first."
        self._require_room(shape, arguments, 3 * len(self.pretreatments), cure)

    def gains_from_threads(self, shape: Size) -> bool:
        return False

    def bucket(self, shape: Size) -> Size:
        """A column of zeros would be a channel to the filters."""
        return padding.bucket(shape, columns=False)

    def for_columns(self, names: Names | None) -> Self:
        return dataclasses.replace(self, axis=read_axis(names))

    def whole(self, arguments: Arguments) -> Calibration:
        arguments = refuse_derivative(
            arguments,
            "calibrate has no derivative, because it chooses its models by cross-validation. If you"
            " need one, use an estimator such as mm_lasso with one number as `lam`.",
        )
        return in_turn_on_cpu(super().whole)(arguments)


def _automatic(p: int) -> tuple[Pretreatment, ...]:
    """The spectra as they are; three filters; and each filter with SNV.

    A second derivative amplifies noise, so it comes once with a window twice as wide.
    """
    window = usual_window(p)
    if p <= 2 * window:
        return (Pretreatment(),)
    return (
        Pretreatment(),
        Pretreatment(window=window),
        Pretreatment(derivative=1, window=window),
        Pretreatment(derivative=2, window=2 * window + 1),
        Pretreatment(snv=True, window=window),
        Pretreatment(snv=True, derivative=1, window=window, snv_last=True),
        Pretreatment(snv=True, derivative=2, window=window, snv_last=True),
    )


def as_static(given: Any) -> str | tuple[Pretreatment, ...]:
    """The candidates as a tuple without repeats, or else "auto"."""
    if isinstance(given, str) and given == "auto":
        return given
    listed = [given] if isinstance(given, Pretreatment) else given
    listed = [Pretreatment()] if given is None else listed
    valid = isinstance(listed, Sequence) and 0 < len(listed) <= limits.PRETREATMENTS
    valid = valid and all(isinstance(x, Pretreatment) for x in listed)
    wanted = f'"auto", None, a jaxmm.Pretreatment, or a list of 1 to {limits.PRETREATMENTS} of them'
    require(valid, "pretreatments", wanted, given)
    # A member's own knows its calibration's channels, which a new one must learn for itself.
    return tuple(dict.fromkeys(getattr(x, "recipe", x) for x in listed))


def check_pretreatments(given: Any, p: int) -> tuple[Pretreatment, ...]:
    if isinstance(chosen := as_static(given), str):
        return _automatic(p)
    return tuple(dict.fromkeys(x.for_channels(p) for x in chosen))
