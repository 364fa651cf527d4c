"""The result of every estimator."""

import dataclasses
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmm import _summary
from jaxmm._doubts import Doubt
from jaxmm._inputs.arrays import is_traced, on_host
from jaxmm._inputs.data import check_finite, check_new_rows


class Path(NamedTuple):
    """The fits along the grid of λ, solved to `Options.path_tolerance`.

    Attributes:
        lams: (L,), from large to small unless the user gave them.
        coefs: (L, p). The row of the chosen λ is `Fit.coef`.
        intercepts: (L,).
        cv_loss: (L,), the robust cross-validation loss; None when λ was a given scalar.
        cv_se: (L,), its standard error; likewise.
    """

    lams: Array
    coefs: Array
    intercepts: Array
    cv_loss: Array | None
    cv_se: Array | None


class Anchor(NamedTuple):
    """A point amid the data and the prediction there, each as a sum of three terms.

    Predicting from here and not from the intercept keeps large offsets from costing any digits.
    """

    x: Array  # (3, p)
    y: Array  # (3,)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted model in the user's units. An immutable pytree; batching adds leading axes.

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
        c1: (), the bisquare constant of an MM-estimator; otherwise None.
        standard_errors: (p,), asymptotic, and 0 for unselected columns; None for an estimator
            without a normal limit.
        intercept_error: (), the intercept's standard error; likewise.
        pilot: the fit that this one was derived from, if any.
        anchor: what `predict` computes from; not for direct use.
        estimator: the name of the function that made the fit.
        feature_names: the column names, if X was a frame.
        doubts: (), the bits of `Doubt`; 0 when there is no reason to distrust the fit. It is None
            only in a Fit that you built yourself without it.
    """

    coef: Array
    intercept: Array
    scale: Array
    lam: Array
    residuals: Array
    weights: Array
    outliers: Array
    mask: Array
    status: Array
    n_iter: Array
    path: Path
    column_scales: Array
    c1: Array | None
    standard_errors: Array | None
    intercept_error: Array | None
    pilot: "Fit | None"
    anchor: Anchor
    estimator: str = dataclasses.field(metadata={"static": True})
    feature_names: tuple[str, ...] | None = dataclasses.field(
        default=None, metadata={"static": True}
    )
    doubts: Array | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from before there were doubts gets `UNCHECKED`, as a saved fit does."""
        if "doubts" not in state:
            state = state | {"doubts": unchecked(state["status"])}
        vars(self).update(state)

    def predict(self, X: Any) -> Any:
        """Predictions (..., m) for X of shape (m, p), or (..., m, p) with one X a data set.

        One row (p,) gives one prediction. A JAX array gives a JAX array. Anything else is
        computed by NumPy in float64, so that a large offset in X or y costs no precision.
        """
        X = check_new_rows(X, self.coef.shape, self.feature_names)
        rows = X[None] if X.ndim == 1 else X
        cure = "Drop that row, or fill the cell in with jaxmm.clean_cells(training_X).apply(X)."
        check_finite(rows, "X", None, self.feature_names, cure, for_fitting=False)
        parts = self.coef, *self.anchor
        if isinstance(X, Array) or is_traced(parts):
            predictions = _predict_on_device(rows, *parts)
        else:
            coef, x, y = (on_host(part).astype(np.float64) for part in parts)
            centred = rows - x.sum(axis=-2, keepdims=True)
            predictions = y.sum(axis=-1, keepdims=True) + (centred @ coef[..., None])[..., 0]
        return predictions[..., 0] if X.ndim == 1 else predictions

    def confidence_intervals(self, level: float = 0.95) -> Array:
        """(p, 2): normal intervals for `coef`, which take the selected columns as given."""
        if self.standard_errors is None:
            raise ValueError(
                f"{self.estimator} has no standard errors, since its penalty biases it. Use"
                " adaptive_mm_lasso, mm_bridge with q < 1, or mm_regression."
            )
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, as 0.95 does, not be {level}.")
        margin = NormalDist().inv_cdf((1 + level) / 2) * self.standard_errors
        return jnp.stack([self.coef - margin, self.coef + margin], axis=-1)

    def summary(self) -> str:
        """A report: λ, the scale, the terms, the flagged rows, convergence and doubts."""
        return _summary.summary(self)

    def __repr__(self) -> str:
        return _summary.brief(self)


def unchecked(status: Any) -> np.ndarray:
    """The doubts of fits that were made before there were any."""
    return np.full(np.shape(status), Doubt.UNCHECKED, np.int32)


def with_names(fit: Fit, names: tuple[str, ...] | None) -> Fit:
    """Attach column names outside the compiled computation, so that new names compile nothing."""
    pilot = None if fit.pilot is None else with_names(fit.pilot, names)
    return dataclasses.replace(fit, feature_names=names, pilot=pilot)


@jax.jit
def _predict_on_device(X: Array, coef: Array, x: Array, y: Array) -> Array:
    rank = max(X.ndim, x.ndim)
    X, x, y, coef = (
        lax.broadcast_to_rank(part.astype(coef.dtype), rank)
        for part in (X, x, y[..., None], coef[..., None])
    )
    # The barrier keeps XLA from adding up the terms first, which would lose the small ones.
    for term in range(3):
        X = lax.optimization_barrier(X - x[..., term, None, :])
    change = jnp.matmul(X, coef, precision=lax.Precision.HIGHEST)[..., 0]
    return change + y[..., 2, :] + y[..., 1, :] + y[..., 0, :]
