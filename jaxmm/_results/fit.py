"""The result of every estimator."""

import dataclasses
from typing import Any, TypeVar

import numpy as np
from jax import Array

from jaxmm._host import forks
from jaxmm._records.ensemble import Ensemble
from jaxmm._records.estimate import Anchor, Estimate, Path
from jaxmm._records.status import Doubt
from jaxmm._results import predicting, summary
from jaxmm._results.batches import Indexable
from jaxmm._results.provenance import Provenance, pytree_without_provenance

# Pickles of earlier releases look for `Anchor` and `Path` beside `Fit`.
__all__ = ["Anchor", "Fit", "Path", "to_host", "unchecked", "with_names"]

_Model = TypeVar("_Model", bound=Estimate | Ensemble)


@pytree_without_provenance
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Estimate, Indexable):
    """A fitted model in the user's units. It is an immutable pytree.

    In a batch every array has a leading axis, and `fits[i]` is the fit to data set i.

    Attributes:
        coef: (p,). Unselected coefficients are exactly 0.
        intercept: ().
        scale: (), the residual scale s, consistent for the standard deviation of normal errors.
        lam: (), the λ of the estimator's objective.
        residuals: (n,), 0 in masked rows.
        weights: (n,), each row's robustness weight, from 0 to 1; 0 in masked rows.
        outliers: (n,), whether a residual exceeds `Options.outlier_cutoff` scales, or the row
            holds a sentinel.
        mask: (n,), the rows that were fitted.
        status: (), a value of `Status`.
        n_iter: (), the sequential solver steps taken.
        path: the fits along the grid of λ.
        column_scales: (p,). The penalty acts on `coef * column_scales`.
        c1: (), the constant of ρ₁ in an MM-estimator; otherwise None.
        standard_errors: (p,), asymptotic, and 0 for unselected columns; None for an estimator
            without a normal limit.
        intercept_error: (), the intercept's standard error; likewise.
        pilot: the fit that this one was derived from, if any.
        anchor: what `predict` computes from; not for direct use.
        estimator: the name of the function that made the fit.
        feature_names: the column names, if X was a frame.
        doubts: (), the bits of `Doubt`; 0 when there is no reason to distrust the fit. It is None
            only in a Fit that you built yourself without it.
        held_out_residuals: (n,), each row's residual from the fit to the other folds, or without
            a penalty to the other rows; None if no row was held out.
        sample_weight, noise: (n,), as given, and 0 in masked rows; None if they were not.
        domain: what `outside` computes from; not for direct use.
        leverage: what the intervals' widths come from; not for direct use.
        l1_ratio: (), the share of the ℓ₁ term in the objective that an elastic net minimised at
            `lam`, in the user's units; None unless the penalty has both terms.
        provenance: the keywords and versions that `jaxmm.report` prints. JAX's transformations,
            such as `jit` and `jax.tree.map`, leave None here.
    """

    provenance: Provenance | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from before there were doubts gets `UNCHECKED`, as a saved fit does."""
        if "doubts" not in state:
            state = state | {"doubts": unchecked(state["status"])}
        vars(self).update(state)

    def predict(self, X: Any) -> Any:
        """Predictions (..., m) for X of shape (m, p), or (..., m, p) with one X a data set.

        One row (p,) gives one prediction. A JAX array gives a JAX array. Anything else is
        computed by NumPy in float64, so that a large offset in X or y costs no precision.
        An eager call warns of cells that lie absurdly far from the training rows.
        """
        return predicting.predict(self, X)

    def prediction_intervals(self, X: Any, level: float = 0.95, *, noise: Any = None) -> Any:
        """(..., m, 2): limits for the responses of new rows that are like the good training rows.

        Their width comes from the `held_out_residuals`, and follows their trend with the prediction
        and the row's leverage. They allow for no gross outlier, and for no row that is `outside`.
        If the folds kept replicates or batches together, they are for a new sample or batch.

        Args:
            X: as for `predict`.
            level: the share of such rows that they cover, on average.
            noise: (m,) or one number: that of the new rows, if the fit was given `noise`.
        """
        return predicting.prediction_intervals(self, X, level, noise)

    def outside(self, X: Any) -> Any:
        """(..., m) booleans: rows so unlike the good training rows that a prediction is a guess.

        Such a row has a cell far beyond its column's range, or a NaN, or lies twice as far as any
        of them along their principal axes or from those, or has a leverage that hardly any has.
        """
        return predicting.outside(self, X)

    def confidence_intervals(self, level: float = 0.95) -> Array:
        """(p, 2): normal intervals for `coef`, which take the selected columns as given."""
        return predicting.confidence_intervals(self, level)

    def summary(self) -> str:
        """The RMSECV, λ, the scale, the terms, the flagged rows, convergence and doubts."""
        return summary.summary(self)

    def __repr__(self) -> str:
        return summary.brief(self)


def wrap_estimate(estimate: Estimate) -> Fit:
    fields: dict[str, Any] = {"pilot": estimate.pilot and wrap_estimate(estimate.pilot)}
    return Fit(**vars(estimate) | fields)


def unchecked(status: Any) -> np.ndarray:
    """The doubts of fits that were made before there were any."""
    return np.full(np.shape(status), Doubt.UNCHECKED, np.int32)


def to_host(fit: _Model) -> _Model:
    """With NumPy's arrays in place of JAX's."""
    given: Any = fit
    return dataclasses.replace(forks.device_get(fit), provenance=given.provenance)


def with_names(fit: _Model, names: tuple[str, ...] | None) -> _Model:
    """Attach column names outside the compiled computation, so that new names compile nothing."""
    if isinstance(fit, Estimate) and fit.pilot is not None:
        fit = dataclasses.replace(fit, pilot=with_names(fit.pilot, names))
    return dataclasses.replace(fit, feature_names=names)
