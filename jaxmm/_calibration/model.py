"""The result of `calibrate`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxmm._calibration.members import Curves
from jaxmm._calibration.summary import band_lines, member_lines, outcome_lines
from jaxmm._core.arrays import ByColumn, ByRow, Integer, RowMask, Scalar, less
from jaxmm._host import forks
from jaxmm._inputs.arrays import is_traced, on_host
from jaxmm._inputs.data import check_new_rows
from jaxmm._inputs.labels import Names
from jaxmm._records import limits
from jaxmm._records.layout import check_indices
from jaxmm._results.domain import Domain, RidgeLeverage, absurd_cells, is_outside
from jaxmm._results.fit import Fit
from jaxmm._results.intervals import check_level, error_weights, is_too_high, margins
from jaxmm._results.predicting import answer, checked_answer, in_float64
from jaxmm._results.result import NO_LEAF, STATIC, Provenance, Result, as_pytree, replaced, take
from jaxmm._spectra.channels import Channels, Role, pretreated, repaired
from jaxmm._spectra.pretreatment import Pretreatment, deviations

# The NumPy predictor in the manual of 0.3 takes a recipe's keys as keywords, and so fails on this.
_NOT_ALONE = "screened"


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
        return _prepared(self.channels, self.recipe, X)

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


@as_pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Calibration(Result):
    """A weighted mean of models, each on its own pretreatment of the spectra.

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
        channels, readings, domain, leverage, least_spread, curves: what the methods compute from;
            not for direct use. `roles` has the verdict on each column.
        provenance: as in a `Fit`.
    """

    scale: Scalar
    residuals: ByRow
    held_out_residuals: ByRow
    weights: ByRow
    outliers: RowMask
    mask: RowMask
    status: Integer
    doubts: Integer
    sample_weight: ByRow | None
    importance: ByColumn
    shares: Float[Array, "members"]
    choices: Int[Array, "members"]
    fits: Annotated[Fit, "members"]
    domain: Domain
    least_spread: Scalar
    channels: Channels
    spikes: Int[Array, "n"]
    censored: RowMask
    readings: Float[Array, "2"]
    pretreatments: tuple[Pretreatment, ...] = dataclasses.field(metadata=STATIC)
    estimators: tuple[str, ...] = dataclasses.field(metadata=STATIC)
    feature_names: Names | None = dataclasses.field(default=None, metadata=STATIC)
    leverage: RidgeLeverage | None = None
    curves: Curves | None = None
    estimator: str = dataclasses.field(default="calibrate", metadata=STATIC)
    provenance: Provenance | None = dataclasses.field(default=None, metadata=NO_LEAF)

    @property
    def roles(self) -> np.ndarray:
        """(p,): what each column is: "channel", "covariate", "noise", "fill" or "counter"."""
        order, roles = map(on_host, (self.channels.order, self.channels.roles))
        names = np.array([role.name.lower() for role in Role])
        return names[np.take_along_axis(roles, np.argsort(order), -1)]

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
            fit = take(fits, m)
            fit = replaced(fit, estimator=self.estimators[m], feature_names=self.feature_names)
            step = Screened(**vars(self.pretreatments[choices[m]]), channels=channels)
            return Member(step, float(shares[m]), fit)

        return tuple(member(m) for m in np.argsort(-shares, kind="stable") if shares[m] > 0)

    def predict(self, X: Any) -> Any:
        """Predictions (..., m) for raw spectra (m, p), or (..., m, p) with one X for each data set.

        One spectrum (p,) gives one prediction. A JAX array gives a JAX array, and anything else is
        computed by NumPy in float64. Spikes are repaired first. An eager call warns of dead scans,
        and of absurd cells unless the first pretreatment changes the spectra.
        """
        return checked_answer(Calibration._predictions, self, X)

    def prediction_intervals(self, X: Any, level: float = 0.95) -> Any:
        """(..., m, 2): limits for the reference values of raw spectra, as in `Fit`."""
        check_level(level)
        return checked_answer(Calibration._limits, self, X, float(level))

    def outside(self, X: Any) -> Any:
        """(..., m) booleans: dead scans, and raw spectra unlike the unflagged ones, as in `Fit`."""
        return answer(Calibration._outside, self, X)

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.importance.shape

    def _rows(self, xp: Any, X: Any) -> Any:
        return repaired(xp, self.channels, X)

    def _centred(self, xp: Any, rows: Any, k: int) -> Any:
        """The rows after pretreatment `k`, less the anchor that all its members share."""
        anchor = self.fits.anchor.x[xp.argmax(self.choices == k)]
        return less(xp, pretreated(xp, self.channels, self.pretreatments[k], rows), anchor)

    def _fitted(self, xp: Any, rows: Any) -> Any:
        """The linear parts of a pretreatment's members add up to one, which is skipped if 0."""
        fits, shares, count = self.fits, self.shares, len(self.pretreatments)
        result = xp.sum(shares * fits.anchor.y[:, 2]) + xp.zeros_like(rows[:, 0])
        for k in range(count):
            own = xp.where(self.choices == k, shares, 0)

            def add(result: Any, k: int = k, own: Any = own) -> Any:
                coef = xp.sum(own[:, None] * fits.coef, axis=0)
                return result + self._centred(xp, rows, k) @ coef

            if xp is jnp:
                result = lax.cond(jnp.any(own > 0), add, lambda result: result, result)
            elif np.any(own > 0):
                result = add(result)
        if self.curves is None:
            return result
        spectra = xp.stack([self._centred(xp, rows, k) for k in range(count)])
        spectra = xp.take(spectra, self.channels.order, axis=-1) * self.curves.stretches[:, None]
        bends = self.curves.of(xp, spectra, self.estimators, self.choices)
        return result + self.curves.unit * (shares @ xp.where(shares[:, None] > 0, bends, 0))

    def _as_read(self, xp: Any, fitted: Any) -> Any:
        """In the user's units, and not beyond a limit of detection."""
        origin = self.fits.anchor.y[0]
        return xp.clip(fitted, self.readings[0], self.readings[1]) + origin[1] + origin[0]

    def _leverages(self, xp: Any, rows: Any) -> Any:
        if (leverage := self.leverage) is None:
            return xp.zeros_like(rows[:, 0])
        ways = [
            functools.partial(self._centred, xp, rows, k) for k in range(len(self.pretreatments))
        ]
        own = lax.switch(leverage.choice, ways) if xp is jnp else ways[leverage.choice]()
        return leverage.of(xp, own)

    def _are_dead(self, xp: Any, rows: Any) -> Any:
        spreads = deviations(xp, rows, self.channels.roles == int(Role.CHANNEL))[1]
        return spreads[:, 0] < self.least_spread

    def _predictions(self, xp: Any, rows: Any) -> Any:
        return self._as_read(xp, self._fitted(xp, rows))

    def _limits(self, xp: Any, rows: Any, level: float) -> Any:
        errors, by_row = self.held_out_residuals, (self.mask & ~self.censored, self.outliers)
        weights = error_weights(xp, errors, *by_row, self.scale, self.sample_weight)
        centre, _ = new = self._fitted(xp, rows), self._leverages(xp, rows)
        # The rows' weights were chosen by these errors, which flatters them a little.
        half = margins(xp, errors, *weights, self.leverage, new, level, round_up=True)
        return self._as_read(xp, xp.stack([centre - half, centre + half], axis=-1))

    def _outside(self, xp: Any, rows: Any) -> Any:
        unlike = is_outside(xp, self.domain, self.importance, self._centred(xp, rows, 0))
        if self.leverage is not None:
            good = self.mask & ~self.outliers
            unlike |= is_too_high(xp, self.leverage, self._leverages(xp, rows), good)
        return unlike | self._are_dead(xp, rows)

    def _faults(self, xp: Any, rows: Any) -> tuple[Any, Any]:
        if self.pretreatments[0] != Pretreatment():  # then the domain is not that of raw cells
            return self._are_dead(xp, rows), np.zeros(rows.shape, bool)
        return self._are_dead(xp, rows), absurd_cells(self.domain, self._centred(xp, rows, 0))

    @property
    def _linear_parts(self) -> list[tuple[Callable[[Any], Any], float, Fit]]:
        return [(step.apply, share, fit) for step, share, fit in self.members]

    def _outcome(self) -> list[str]:
        return outcome_lines(self)

    def _details(self) -> list[str]:
        return [*member_lines(self), "", *band_lines(self)]

    def _to_header(self) -> dict[str, Any]:
        is_plain = self.channels.is_one_run() and not np.isfinite(self.readings).any()
        mark = {} if is_plain and self.curves is None else {_NOT_ALONE: True}
        return {"pretreatments": [dataclasses.asdict(x) | mark for x in self.pretreatments]}

    @staticmethod
    def _from_header(header: dict[str, Any]) -> dict[str, Any]:
        limits.check(
            len(header["pretreatments"]), limits.PRETREATMENTS, "The number of pretreatments"
        )
        recipes = ({k: x[k] for k in x.keys() - {_NOT_ALONE}} for x in header["pretreatments"])
        return {"pretreatments": tuple(Pretreatment(**x) for x in recipes)}

    def _check_indices(self) -> None:
        p, count, choices = self.importance.shape[-1], len(self.pretreatments), self.choices
        if any((x.window or 0) > p for x in self.pretreatments):
            raise ValueError("A pretreatment's window is wider than the spectra")
        if choices.shape[-1] != len(self.estimators) or np.any((choices < 0) | (choices >= count)):
            raise ValueError("The calibration's members do not match its pretreatments")
        if self.leverage is not None:
            check_indices(self.leverage.choice, "leverage.choice", count)
        for name, size in {"order": p, "first": p, "last": p, "roles": len(Role)}.items():
            check_indices(getattr(self.channels, name), f"channels.{name}", size)


def _prepared(channels: Channels, pretreatment: Pretreatment, X: Any) -> Any:
    """Raw spectra (..., p) as the members of `pretreatment` see them."""
    X = check_new_rows(X, channels.order.shape, None)
    xp: Any
    if isinstance(X, Array):
        xp, channels = jnp, jax.tree.map(jnp.asarray, channels)
    else:
        xp, channels = np, in_float64(channels)
    rows = X.reshape(-1, X.shape[-1]).astype(channels.centre.dtype)
    with jax.default_matmul_precision("highest"), np.errstate(invalid="ignore", over="ignore"):
        return pretreated(xp, channels, pretreatment, repaired(xp, channels, rows)).reshape(X.shape)
