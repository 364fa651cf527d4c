"""The result of every estimator."""

import dataclasses
from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxmm._core.arrays import ByColumn, ByRow, Integer, RowMask, Scalar, less
from jaxmm._inputs.arrays import as_numbers, is_traced, on_host, rows_first
from jaxmm._inputs.data import check_new_rows
from jaxmm._inputs.labels import Names, check_rows
from jaxmm._records.layout import check_indices
from jaxmm._records.status import Doubt, Status
from jaxmm._results.domain import ColumnLeverage, Domain, absurd_cells, is_outside
from jaxmm._results.intervals import check_level, error_weights, is_too_high, margins
from jaxmm._results.predicting import answer, checked_answer, reads
from jaxmm._results.result import NO_LEAF, STATIC, Provenance, Result, as_pytree
from jaxmm._results.summary import penalty_line, rmsecv_line, term_lines
from jaxmm._run.call import jit_if_needed

_FOR_LEVERAGE = "leverage", "mask", "outliers", "noise"


class Path(NamedTuple):
    """The fits along the grid of λ, solved to `Options.path_tolerance`.

    Attributes:
        lams: (L,), from large to small unless the user gave them.
        coefs: (L, p). The row of the chosen λ is `Fit.coef`.
        intercepts: (L,).
        cv_loss: (L,), the robust cross-validation loss; None when λ was a given scalar.
        cv_se: (L,), its standard error; likewise.
    """

    lams: Float[Array, "lams"]
    coefs: Float[Array, "lams p"]
    intercepts: Float[Array, "lams"]
    cv_loss: Float[Array, "lams"] | None
    cv_se: Float[Array, "lams"] | None


class Anchor(NamedTuple):
    """A point amid the data and the prediction there, each as a sum of three terms.

    Predicting from here and not from the intercept keeps large offsets from costing any digits.
    """

    x: Float[Array, "3 p"]
    y: Float[Array, "3"]


@as_pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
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

    coef: ByColumn
    intercept: Scalar
    scale: Scalar
    lam: Scalar
    residuals: ByRow
    weights: ByRow
    outliers: RowMask
    mask: RowMask
    status: Integer
    n_iter: Integer
    path: Path
    column_scales: ByColumn
    c1: Scalar | None
    standard_errors: ByColumn | None
    intercept_error: Scalar | None
    pilot: "Fit | None"
    anchor: Anchor
    estimator: str = dataclasses.field(metadata=STATIC)
    feature_names: Names | None = dataclasses.field(default=None, metadata=STATIC)
    doubts: Integer | None = None
    held_out_residuals: ByRow | None = None
    sample_weight: ByRow | None = None
    noise: ByRow | None = None
    domain: Domain | None = None
    l1_ratio: Scalar | None = None
    leverage: ColumnLeverage | None = None
    provenance: Provenance | None = dataclasses.field(default=None, metadata=NO_LEAF)

    _broadcasts = True

    def predict(self, X: Any) -> Any:
        """Predictions (..., m) for X of shape (m, p), or (..., m, p) with one X a data set.

        One row (p,) gives one prediction. A JAX array gives a JAX array. Anything else is
        computed by NumPy in float64, so that a large offset in X or y costs no precision.
        An eager call warns of cells that lie absurdly far from the training rows.
        """
        return checked_answer(Fit._predictions, self, X)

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
        check_level(level)
        self._require_domain("prediction intervals")
        if self.held_out_residuals is None:
            raise ValueError(
                "This fit held no row out for validation, so it has no prediction intervals. Fit"
                " again with cross-validation: leave out `init`, or give `lam` as a list."
            )
        check_rows({"X": rows_first(X, -2), "noise": rows_first(noise, -1)})
        X = check_new_rows(X, self._shape, self.feature_names)
        noise = _check_noise(self, noise, X.shape[:-1])
        return checked_answer(Fit._limits, self, X, float(level), noise=noise)

    def outside(self, X: Any) -> Any:
        """(..., m) booleans: rows so unlike the good training rows that a prediction is a guess.

        Such a row has a cell far beyond its column's range, or a NaN, or lies twice as far as any
        of them along their principal axes or from those, or has a leverage that hardly any has.
        """
        self._require_domain("record of where its training rows lie")
        return answer(Fit._outside, self, X)

    def confidence_intervals(self, level: float = 0.95) -> Array:
        """(p, 2): normal intervals for `coef`, which take the selected columns as given."""
        if self.standard_errors is None:
            raise ValueError(
                f"{self.estimator} has no standard errors, because its penalty biases the"
                " coefficients. For confidence intervals, use adaptive_mm_lasso, mm_bridge with"
                " q < 1, or mm_regression."
            )
        check_level(level)
        return _around(NormalDist().inv_cdf((1 + level) / 2), self.coef, self.standard_errors)

    def _require_domain(self, what: str) -> None:
        if not has_domain(self):
            raise ValueError(
                f"This fit has no {what}, because it (or one of the fits in its batch) was saved by"
                " jaxmm 0.1 or built by hand. Refit it. If it is a member of a calibration, call"
                " this method on the calibration instead."
            )

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.coef.shape

    def _rows(self, xp: Any, X: Any) -> Any:
        return less(xp, X, self.anchor.x)

    def _fitted(self, rows: Any) -> Any:
        """The predictions, less the origin of y."""
        return (rows @ self.coef[..., None])[..., 0] + self.anchor.y[..., 2:]

    @reads("coef", "anchor")
    def _predictions(self, xp: Any, rows: Any) -> Any:
        return self._fitted(rows) + self.anchor.y[..., 1:2] + self.anchor.y[..., :1]

    @reads("coef", "anchor", "held_out_residuals", "scale", "sample_weight", *_FOR_LEVERAGE)
    def _limits(self, xp: Any, rows: Any, level: float, noise: Any = 1) -> Any:
        errors: Any = self.held_out_residuals
        if self.noise is not None:
            errors = errors / xp.where(self.mask, self.noise, 1)
        counts = error_weights(xp, errors, self.mask, self.outliers, self.scale, self.sample_weight)
        fitted, leverage = self._fitted(rows), self.leverage
        new: Any = fitted, leverage and leverage.of(xp, rows) / noise**2
        half = noise * margins(xp, errors, *counts, leverage, new, level)
        centre = fitted + self.anchor.y[..., 1:2] + self.anchor.y[..., :1]
        return xp.stack([centre - half, centre + half], axis=-1)

    @reads("coef", "anchor", "domain", *_FOR_LEVERAGE)
    def _outside(self, xp: Any, rows: Any) -> Any:
        assert self.domain is not None
        unlike, leverage = is_outside(xp, self.domain, self.coef, rows), self.leverage
        # With `noise`, a row's leverage depends on its own, which is not known here.
        if leverage is None or self.noise is not None:
            return unlike
        return unlike | is_too_high(xp, leverage, leverage.of(xp, rows), self.mask & ~self.outliers)

    @reads("anchor", "domain")
    def _faults(self, xp: Any, rows: Any) -> tuple[Any, Any]:
        extremes = np.stack([rows.min(axis=-2), rows.max(axis=-2)], axis=-2)
        if self.domain is None or not absurd_cells(self.domain, extremes).any():
            return np.False_, np.False_
        return np.False_, absurd_cells(self.domain, rows)

    @property
    def _linear_parts(self) -> list[tuple[Callable[[Any], Any], float, "Fit"]]:
        return [(np.asarray, 1.0, self)]

    def _outcome(self) -> list[str]:
        n_selected, n_flagged = np.count_nonzero(self.coef), np.sum(self.outliers)
        return [
            f"{penalty_line(self)}, scale = {self.scale:.4g}",
            rmsecv_line(self),
            f"selected columns: {n_selected}, flagged rows: {n_flagged}",
            f"status: {Status(int(self.status)).name} after {self.n_iter} steps",
        ]

    def _details(self) -> list[str]:
        return term_lines(self)

    def _map(self, change: Callable[[Any], Any]) -> Self:
        return change(dataclasses.replace(self, pilot=self.pilot and self.pilot._map(change)))

    def _check_indices(self) -> None:
        if self.leverage is not None:
            check_indices(self.leverage.columns, "leverage.columns", self.coef.shape[-1])
        if self.pilot is not None:
            self.pilot._check_indices()


def has_domain(fit: Result) -> bool:
    flags = 0 if fit.doubts is None or is_traced(fit.doubts) else on_host(fit.doubts)
    return fit.domain is not None and not np.any(flags & Doubt.UNCHECKED)


@jit_if_needed(n_static=1)
def _around(multiple: float, centres: Array, errors: Array) -> Array:
    return jnp.stack([centres - multiple * errors, centres + multiple * errors], axis=-1)


def _check_noise(fit: Fit, noise: Any, shape: tuple[int, ...]) -> Any:
    if (noise is None) != (fit.noise is None):
        raise ValueError(
            "Give `noise` for the new rows if the model was fitted with `noise`, and leave it out"
            " if it was not."
        )
    if noise is None:
        return None
    noise = as_numbers(noise, "noise")
    if noise.shape not in ((), shape[-1:], shape):
        raise ValueError(
            f"noise must be one number, or one number per row of X, but has shape {noise.shape}."
        )
    if not is_traced(noise) and not np.all(np.isfinite(on_host(noise)) & (on_host(noise) > 0)):
        raise ValueError("noise must be positive and finite.")
    return noise
