"""What `calibrate` is asked for, and the arrays that it returns."""

import dataclasses
from typing import Any

import jax
from jax import Array

from jaxmm._records.estimate import Estimate
from jaxmm._records.request import Settings
from jaxmm._results.domain import Domain, RidgeLeverage
from jaxmm._spectra.channels import Axis, Channels
from jaxmm._spectra.pretreatment import Pretreatment


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Plan:
    """The static arguments. A new value needs a new program."""

    settings: Settings  # of the MM-Lassos
    pretreatments: tuple[Pretreatment, ...]  # with their windows spelt out
    axis: Axis | None = None  # if the labels say more than the order of the columns does

    @property
    def pretreats(self) -> bool:
        return self.pretreatments != (Pretreatment(),)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Ensemble:
    """A `Calibration` without the methods, which need the host. That explains the fields."""

    scale: Array
    residuals: Array
    held_out_residuals: Array
    weights: Array
    outliers: Array
    mask: Array
    status: Array
    doubts: Array
    sample_weight: Array | None
    importance: Array
    shares: Array
    choices: Array
    fits: Estimate
    domain: Domain
    least_spread: Array
    channels: Channels
    spikes: Array
    censored: Array
    readings: Array
    pretreatments: tuple[Pretreatment, ...] = dataclasses.field(metadata={"static": True})
    estimators: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    feature_names: tuple[str, ...] | None = dataclasses.field(
        default=None, metadata={"static": True}
    )
    leverage: RidgeLeverage | None = None


def member_fits(**fields: Any) -> Estimate:
    """An `Estimate` without the fields that only some kinds of member would have."""
    absent: dict[str, Any] = dict.fromkeys(("c1", "standard_errors", "intercept_error", "pilot"))
    return Estimate(**absent | fields, estimator="member")
