"""The result of `calibrate`."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmm._calibration.summary import brief, summary
from jaxmm._host import forks
from jaxmm._host.messages import warn
from jaxmm._inputs.arrays import is_traced, on_host
from jaxmm._inputs.data import check_new_rows
from jaxmm._records.ensemble import Ensemble
from jaxmm._records.status import FitWarning
from jaxmm._results import intervals, predicting
from jaxmm._results.batches import Indexable
from jaxmm._results.domain import absurd_cells, is_outside
from jaxmm._results.fit import Fit, wrap_estimate
from jaxmm._results.provenance import Provenance, pytree_without_provenance
from jaxmm._run.call import jit_if_needed
from jaxmm._spectra.channels import Channels, Role, kept_columns, treat, without_spikes
from jaxmm._spectra.pretreatment import Pretreatment, deviations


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
        return prepare(self.channels, self.recipe, X)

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
            fit = wrap_estimate(jax.tree.map(lambda x: x[m], fits))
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
        return predict(self, X)

    def prediction_intervals(self, X: Any, level: float = 0.95) -> Any:
        """(..., m, 2): limits for the reference values of raw spectra, as in `Fit`."""
        return prediction_intervals(self, X, level)

    def outside(self, X: Any) -> Any:
        """(..., m) booleans: dead scans, and raw spectra unlike the unflagged ones, as in `Fit`."""
        return outside(self, X)

    def summary(self) -> str:
        """The RMSECV, the members, the main bands, the screening, the flagged rows and doubts."""
        return summary(self)

    def __repr__(self) -> str:
        return brief(self)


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


def predict(model: Ensemble, X: Any) -> Any:
    return _with_warnings(_predictions, model, X)


def prediction_intervals(model: Ensemble, X: Any, level: float) -> Any:
    predicting.check_level(level)
    return _with_warnings(_limits, model, X, float(level), axis=-2)


def outside(model: Ensemble, X: Any) -> Any:
    return _for_spectra(_outside, model, _as_spectra(model, X))


def prepare(channels: Channels, pretreatment: Pretreatment, X: Any) -> Any:
    """Raw spectra (..., p) as the members of `pretreatment` see them."""
    X = check_new_rows(X, channels.order.shape, None)
    xp: Any
    if isinstance(X, Array):
        xp, channels = jnp, jax.tree.map(jnp.asarray, channels)
    else:
        xp, channels = np, jax.tree.map(predicting.in_float64, channels)
    rows = X.reshape(-1, X.shape[-1]).astype(channels.centre.dtype)
    with jax.default_matmul_precision("highest"), np.errstate(invalid="ignore", over="ignore"):
        return pretreated(xp, channels, pretreatment, repaired(xp, channels, rows)).reshape(X.shape)


def _as_spectra(model: Ensemble, X: Any) -> Any:
    return check_new_rows(X, model.importance.shape, model.feature_names)


def _with_warnings(rule: Callable, model: Ensemble, X: Any, *static: Any, axis: int = -1) -> Any:
    """`_for_spectra`, and in an eager call a warning of the rows that it cannot answer for."""
    X, names = _as_spectra(model, X), model.feature_names
    rows = None if is_traced(X) else predicting.finite_rows(X, names)
    if rows is None or is_traced(model):
        return _for_spectra(rule, model, X, *static, axis=axis)
    if isinstance(X, Array):
        result = _for_spectra(rule, model, X, *static, axis=axis)
        faults = _on_host(_faults, model, rows)
    else:  # so that the spectra are repaired only once
        result, faults = _on_host(lambda *a: (rule(*a, *static), _faults(*a)), model, rows)
        result = result.squeeze(axis) if X.ndim == 1 else result
    dead, absurd = faults
    if dead.any():
        warn(
            f"Row {np.argwhere(dead)[0, -1]} of X is a dead scan (a flat spectrum), so its"
            f" prediction means nothing. X has {dead.sum()} such row(s), which the"
            " calibration's `outside(X)` marks. Measure them again, or drop them.",
            FitWarning,
        )
    elif absurd.any():
        predicting.warn_of(absurd, rows, names)
    return result


def _for_spectra(rule: Callable, model: Ensemble, X: Any, *static: Any, axis: int = -1) -> Any:
    """`rule(xp, model, spectra, *static)` for each model of a batch. `axis` runs over the rows."""
    model = dataclasses.replace(model, feature_names=None)  # so that new names compile nothing
    if isinstance(X, Array) or is_traced(model):
        return _on_device(rule, static, axis, model, X)
    result = _on_host(rule, model, np.atleast_2d(X), *static)
    return result.squeeze(axis) if X.ndim == 1 else result


def _on_host(rule: Callable, model: Ensemble, X: np.ndarray, *static: Any) -> Any:
    model, X = jax.tree.map(predicting.in_float64, model), X.astype(np.float64)
    batch = np.broadcast_shapes(model.scale.shape, X.shape[:-2])

    def one(model: Ensemble, X: np.ndarray) -> Any:
        with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
            return rule(np, model, repaired(np, model.channels, X), *static)

    if not batch:
        return one(model, X)
    pairs = _broadcast(np, model, X)
    found = [one(*jax.tree.map(operator.itemgetter(i), pairs)) for i in np.ndindex(batch)]
    return jax.tree.map(lambda *xs: np.reshape(xs, batch + xs[0].shape), *found)


@jit_if_needed(n_static=3)
def _on_device(rule: Callable, static: tuple, axis: int, model: Ensemble, X: Array) -> Array:
    def one(model: Ensemble, rows: Array) -> Array:
        return rule(jnp, model, repaired(jnp, model.channels, rows), *static)

    model, rows = _broadcast(jnp, model, jnp.atleast_2d(X).astype(model.scale.dtype))
    each: Callable[..., Array] = one
    for _ in rows.shape[:-2]:
        each = jax.vmap(each)
    with jax.default_matmul_precision("highest"):
        result = each(model, rows)
    return result.squeeze(axis) if X.ndim == 1 else result


def _broadcast(xp: Any, model: Ensemble, X: Any) -> tuple[Ensemble, Any]:
    own = model.scale.shape
    batch = np.broadcast_shapes(own, X.shape[:-2])
    model = jax.tree.map(lambda x: xp.broadcast_to(x, batch + x.shape[len(own) :]), model)
    return model, xp.broadcast_to(X, batch + X.shape[-2:])


def repaired(xp: Any, channels: Channels, X: Any) -> Any:
    """Raw spectra (m, p), arranged and without their spikes. The rules below take these."""
    X = xp.take(X, channels.order, axis=1)
    centred = _less(xp, X, channels.centre)
    # A replaced cell has no derivative.
    mended, spikes = without_spikes(
        xp, channels, centred if xp is np else lax.stop_gradient(centred)
    )
    X = xp.where(spikes, mended + xp.sum(channels.centre, axis=0, keepdims=True), X)
    return xp.where((channels.roles <= int(Role.NOISE))[None], X, 0)


def pretreated(xp: Any, channels: Channels, pretreatment: Pretreatment, X: Any) -> Any:
    """What the members of `pretreatment` see of `repaired` spectra, in the user's order."""
    is_raw = pretreatment == Pretreatment()
    if xp is np and channels.is_one_run():  # the usual case, at a third of the work
        return X if is_raw else pretreatment.apply(X)
    if not is_raw:
        kept = kept_columns(channels, pretreatment)[None]
        X = xp.where(kept, X, treat(xp, channels, pretreatment, X))
    return channels.restored(xp, X)


def _less(xp: Any, X: Any, terms: Any) -> Any:
    return X - terms.sum(axis=0, keepdims=True) if xp is np else predicting.less(X, terms)


def _predictions(xp: Any, model: Ensemble, X: Any) -> Any:
    return _as_read(xp, model, _stacked(xp, model, X))


def _as_read(xp: Any, model: Ensemble, values: Any) -> Any:
    """In the user's units, and not beyond a limit of detection."""
    origin = model.fits.anchor.y[0]
    return xp.clip(values, model.readings[0], model.readings[1]) + origin[1] + origin[0]


def _stacked(xp: Any, model: Ensemble, X: Any) -> Any:
    """The members on one pretreatment add up to one linear model, which is skipped if it is 0."""
    fits, shares = model.fits, model.shares
    levels = fits.anchor.y
    result = xp.sum(shares * levels[:, 2]) + xp.zeros_like(X[:, 0])
    for k in range(len(model.pretreatments)):
        own = xp.where(model.choices == k, shares, 0)

        def add(result: Any, k: int = k, own: Any = own) -> Any:
            return result + _centred(xp, model, X, k) @ xp.sum(own[:, None] * fits.coef, axis=0)

        if xp is jnp:
            result = lax.cond(jnp.any(own > 0), add, lambda result: result, result)
        elif np.any(own > 0):
            result = add(result)
    return result


def _centred(xp: Any, model: Ensemble, X: Any, k: int) -> Any:
    """X after pretreatment `k`, less the anchor that all its members share."""
    anchor = model.fits.anchor.x[xp.argmax(model.choices == k)]
    return _less(xp, pretreated(xp, model.channels, model.pretreatments[k], X), anchor)


def _limits(xp: Any, model: Ensemble, X: Any, level: float) -> Any:
    errors = model.held_out_residuals
    by_row = model.mask & ~model.censored, model.outliers, model.scale
    weights = predicting.error_weights(xp, errors, *by_row, model.sample_weight)
    centre = _stacked(xp, model, X)
    new = centre, _leverages(xp, model, X)
    # The rows' weights were chosen by these errors, which flatters them a little.
    margin = intervals.margins(xp, errors, *weights, model.leverage, new, level, round_up=True)
    return _as_read(xp, model, xp.stack([centre - margin, centre + margin], axis=-1))


def _outside(xp: Any, model: Ensemble, X: Any) -> Any:
    unlike = is_outside(xp, model.domain, model.importance, _centred(xp, model, X, 0))
    if model.leverage is not None:
        good = model.mask & ~model.outliers
        unlike |= intervals.is_too_high(xp, model.leverage, _leverages(xp, model, X), good)
    return unlike | _is_dead(xp, model, X)


def _leverages(xp: Any, model: Ensemble, X: Any) -> Any:
    if (leverage := model.leverage) is None:
        return xp.zeros_like(X[:, 0])
    ways = [functools.partial(_centred, xp, model, X, k) for k in range(len(model.pretreatments))]
    return leverage.of(
        xp, lax.switch(leverage.choice, ways) if xp is jnp else ways[leverage.choice]()
    )


def _is_dead(xp: Any, model: Ensemble, X: Any) -> Any:
    spreads = deviations(xp, X, model.channels.roles == int(Role.CHANNEL))[1]
    return spreads[:, 0] < model.least_spread


def dead_scans(model: Ensemble, X: np.ndarray) -> np.ndarray:
    return _on_host(_is_dead, model, X)


def _faults(xp: Any, model: Ensemble, X: Any) -> tuple[Any, Any]:
    """The dead scans, and the absurd cells if the domain is that of the raw spectra."""
    if model.pretreatments[0] != Pretreatment():
        return _is_dead(xp, model, X), np.zeros(X.shape, bool)
    return _is_dead(xp, model, X), absurd_cells(model.domain, _centred(xp, model, X, 0))
