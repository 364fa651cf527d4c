"""One regressor for each estimator function, and one for `calibrate`."""

from collections.abc import Sequence
from typing import Any, Literal, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

import jaxmm
from jaxmm._estimators.calibrate import calibrate
from jaxmm._records.request import ArrayLike
from jaxmm._spectra.pretreatment import Pretreatment
from jaxmm.sklearn._base import Penalized, PenalizedMM, Predictor, Regressor, new_rows, parameters


class MMLasso(PenalizedMM):
    """`jaxmm.mm_lasso` as a scikit-learn regressor. By default it cross-validates its own λ.

    Args:
        cv: the inner folds: their number, or a splitter or list of splits that holds each row out
            once, such as `GroupKFold`.
        random_state: the seed of the folds. The default gives those of `jaxmm.mm_lasso`.
        lam, repeats, rule, scale, c1, standardize, fit_intercept, positive, penalty_weights,
            options: as in `jaxmm.mm_lasso`.

    Attributes:
        coef_: (p,). Unselected coefficients are exactly 0.
        intercept_: the intercept.
        lam_: the λ used.
        scale_: the residual scale.
        outliers_: (n,), the flagged training rows.
        doubts_: the `jaxmm.Doubt`s of the fit, of which `fit` warns.
        fit_: the whole `jaxmm.Fit`, for `summary()`, `jaxmm.plot` and `jaxmm.save`.
        n_features_in_, feature_names_in_: as everywhere in scikit-learn.
    """

    _function = jaxmm.mm_lasso


@parameters
class AdaptiveMMLasso(PenalizedMM):
    """`jaxmm.adaptive_mm_lasso` as a scikit-learn regressor; see `MMLasso`."""

    _function = jaxmm.adaptive_mm_lasso
    power: float = 1.0


@parameters
class MMBridge(PenalizedMM):
    """`jaxmm.mm_bridge` as a scikit-learn regressor; see `MMLasso`."""

    _function = jaxmm.mm_bridge
    q: float = 0.5


@parameters
class AdaptiveMMBridge(PenalizedMM):
    """`jaxmm.adaptive_mm_bridge` as a scikit-learn regressor; see `MMLasso`."""

    _function = jaxmm.adaptive_mm_bridge
    q: float = 0.5
    power: float = 1.0


class MMRidge(PenalizedMM):
    """`jaxmm.mm_ridge` as a scikit-learn regressor; see `MMLasso`."""

    _function = jaxmm.mm_ridge


@parameters
class MMElasticNet(PenalizedMM):
    """`jaxmm.mm_elastic_net` as a scikit-learn regressor; see `MMLasso`."""

    _function = jaxmm.mm_elastic_net
    l1_ratio: float = 0.5


@parameters
class MMGroupLasso(PenalizedMM):
    """`jaxmm.mm_group_lasso` as a scikit-learn regressor; see `MMLasso`."""

    _function = jaxmm.mm_group_lasso
    column_groups: int | ArrayLike = 1


@parameters
class MMRegression(Regressor):
    """`jaxmm.mm_regression` as a scikit-learn regressor; see `MMLasso`."""

    _function = jaxmm.mm_regression
    scale: float | None = None
    c1: float | None = None


class SRidge(Penalized):
    """`jaxmm.s_ridge` as a scikit-learn regressor; see `MMLasso`."""

    _function = jaxmm.s_ridge


class SLasso(Penalized):
    """`jaxmm.s_lasso` as a scikit-learn regressor; see `MMLasso`."""

    _function = jaxmm.s_lasso


@parameters
class SBridge(Penalized):
    """`jaxmm.s_bridge` as a scikit-learn regressor; see `MMLasso`."""

    _function = jaxmm.s_bridge
    q: float = 0.5


@parameters
class SElasticNet(Penalized):
    """`jaxmm.s_elastic_net` as a scikit-learn regressor; see `MMLasso`."""

    _function = jaxmm.s_elastic_net
    l1_ratio: float = 0.5


class SRegression(Regressor):
    """`jaxmm.s_regression` as a scikit-learn regressor; see `MMLasso`."""

    _function = jaxmm.s_regression


@parameters
class SparseLTS(Penalized):
    """`jaxmm.sparse_lts` as a scikit-learn regressor; see `MMLasso`."""

    _function = jaxmm.sparse_lts
    keep: float = 0.75
    reweight: bool = True


@parameters
class Calibrator(Predictor):
    """`jaxmm.calibrate` as a scikit-learn regressor. Give it raw spectra.

    Args:
        pretreatments, options: as in `jaxmm.calibrate`.
        cv, random_state: as in `MMLasso`.

    Attributes:
        scale_: the cross-validated error of the unflagged rows.
        outliers_: (n,), the flagged training rows.
        doubts_: the `jaxmm.Doubt`s of the calibration, of which `fit` warns.
        fit_: the whole `jaxmm.Calibration`, for `summary()`, `members` and `jaxmm.save`.
        n_features_in_, feature_names_in_: as everywhere in scikit-learn.
    """

    _function = calibrate

    pretreatments: Literal["auto"] | Pretreatment | Sequence[Pretreatment] | None = "auto"
    cv: Any = 5

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Fit X (n, p) and y (n,). Rows that share a label in `groups` (n,) share a fold."""
        return self._fit(X, y, groups, sample_weight=sample_weight)

    def prediction_intervals(self, X: ArrayLike, level: float = 0.95) -> np.ndarray:
        """(m, 2), as `jaxmm.Calibration.prediction_intervals`."""
        check_is_fitted(self)
        return self.fit_.prediction_intervals(new_rows(self, X, self.fit_.feature_names), level)
