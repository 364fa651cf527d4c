"""The result of `calibrate`."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmm._host import forks
from jaxmm._inputs.arrays import is_traced, on_host
from jaxmm._records.channels import Channels, Role
from jaxmm._records.ensemble import Ensemble
from jaxmm._records.pretreatment import Pretreatment
from jaxmm._results import calibration_summary, from_spectra
from jaxmm._results.batches import Indexable
from jaxmm._results.fit import Fit, as_fit
from jaxmm._results.provenance import Provenance, pytree_without_provenance


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Screened(Pretreatment):
    """A member's pretreatment. It equals the plain one, but screens as its calibration does."""

    channels: Channels

    @property
    def recipe(self) -> Pretreatment:
        return Pretreatment(
            **{x.name: getattr(self, x.name) for x in dataclasses.fields(Pretreatment)}
        )

    def apply(self, X: Any) -> Any:
        return from_spectra.prepare(self.channels, self.recipe, X)

    def for_channels(self, p: int) -> Any:
        return self.recipe.for_channels(p)

    def __eq__(self, other: object) -> bool:
        return self.recipe == getattr(other, "recipe", other)

    def __hash__(self) -> int:
        return hash(self.recipe)

    def __repr__(self) -> str:
        return repr(self.recipe)


class Member(NamedTuple):
    """One model of a `Calibration`. It predicts `fit.predict(pretreatment.apply(X))`."""

    pretreatment: Pretreatment
    share: float
    fit: Fit


@pytree_without_provenance
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Calibration(Ensemble, Indexable):
    """A weighted mean of linear models, each on its own pretreatment of the spectra.

    It is an immutable pytree. In a batch every array has a leading axis, and `models[i]` is the
    calibration of data set i.

    Attributes:
        scale: (), the root mean square of the `held_out_residuals` of the unflagged rows.
        residuals: (n,), 0 in masked rows.
        held_out_residuals: (n,), each row's residual from the members that were fitted to the
            other folds, at the shares that those folds chose.
        weights: (n,), each row's robustness weight, from 0 to 1; 0 in masked rows.
        outliers: (n,), the dead scans, the wild spectra, and the rows whose held-out residual is
            over `Options.outlier_cutoff` times what is usual for such a row.
        mask: (n,), the rows that were given to be fitted.
        status: (), a value of `Status`.
        doubts: (), the bits of `Doubt`.
        sample_weight: (n,), as given, and 0 in masked rows; None if it was not.
        importance: (p,), each channel's part in the predictions. The parts have the sum 1.
        pretreatments: all that were tried.
        feature_names: the column names, if X was a frame.
        shares, choices, estimators, fits: for each of the m candidates its share, the position of
            its pretreatment, its kind and its arrays. `members` has them in a handier form.
        spikes: (n,), the number of cells that were repaired in each row.
        censored: (n,), the rows whose response is a limit of detection. They have the weight 0.
        channels, readings, domain, leverage, least_spread: what the methods compute from; not for
            direct use. `roles` has the verdict on each column.
        provenance: as in a `Fit`.
    """

    provenance: Provenance | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state if "channels" in state else unscreened(state) | state)

    @property
    def roles(self) -> np.ndarray:
        """(p,): what each column is: "channel", "covariate", "noise", "fill" or "counter"."""
        order, roles = map(on_host, (self.channels.order, self.channels.roles))
        names = np.array([role.name.lower() for role in Role])
        return names[np.take_along_axis(roles, np.argsort(order), -1)]

    @property
    def estimator(self) -> str:
        """The name of the function that made it, as in a `Fit`."""
        return "calibrate"

    @property
    def members(self) -> tuple[Member, ...]:
        """The models that have a share, with the largest first."""
        if is_traced(self) or np.ndim(self.status):
            raise ValueError(
                "Only a single calibration has `members`, and only outside jit and vmap. Take one"
                " out of a batch first, as in models[0].members."
            )
        shares, choices, fits, channels = forks.device_get(
            (self.shares, self.choices, self.fits, self.channels)
        )

        def member(m: int) -> Member:
            fit = as_fit(jax.tree.map(lambda x: x[m], fits))
            named = {"estimator": self.estimators[m], "feature_names": self.feature_names}
            fit = dataclasses.replace(fit, **named)  # type: ignore[arg-type]
            step = Screened(**vars(self.pretreatments[choices[m]]), channels=channels)
            return Member(step, float(shares[m]), fit)

        return tuple(member(m) for m in np.argsort(-shares, kind="stable") if shares[m] > 0)

    def predict(self, X: Any) -> Any:
        """Predictions (..., m) for raw spectra (m, p), or (..., m, p) with one X for each data set.

        One spectrum (p,) gives one prediction. A JAX array gives a JAX array, and anything else is
        computed by NumPy in float64. Spikes are repaired first. An eager call warns of dead scans,
        and of absurd cells unless the first pretreatment changes the spectra.
        """
        return from_spectra.predict(self, X)

    def prediction_intervals(self, X: Any, level: float = 0.95) -> Any:
        """(..., m, 2): limits for the reference values of raw spectra, as in `Fit`."""
        return from_spectra.prediction_intervals(self, X, level)

    def outside(self, X: Any) -> Any:
        """(..., m) booleans: dead scans, and raw spectra unlike the unflagged ones, as in `Fit`."""
        return from_spectra.outside(self, X)

    def summary(self) -> str:
        """The RMSECV, the members, the main bands, the screening, the flagged rows and doubts."""
        return calibration_summary.summary(self)

    def __repr__(self) -> str:
        return calibration_summary.brief(self)


# What an estimator or `calibrate` returns.
Result = Fit | Calibration


def unscreened(fields: dict[str, Any]) -> dict[str, Any]:
    """The fields that a calibration of jaxmm 0.3 lacks, with values that change nothing."""
    importance, rows = fields["importance"], fields["mask"].shape
    return {
        "channels": Channels.as_given(importance.shape, importance.dtype),
        "spikes": np.zeros(rows, np.int32),
        "censored": np.zeros(rows, bool),
        "readings": np.full((*rows[:-1], 2), (-np.inf, np.inf), importance.dtype),
    }


def as_calibration(ensemble: Ensemble) -> Calibration:
    return Calibration(**vars(ensemble))
