"""`calibrate` as a regressor."""

from collections.abc import Sequence
from typing import Any, Literal, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from jaxmm._estimators.calibrate import calibrate
from jaxmm._inputs.axis import Labelled, read_axis
from jaxmm._inputs.labels import Names
from jaxmm._records.pretreatment import Pretreatment
from jaxmm._records.request import ArrayLike
from jaxmm.sklearn._base import Predictor, parameters
from jaxmm.sklearn._inputs import new_rows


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

    def _with_labels(self, X: np.ndarray, names: Names | None) -> Any:
        return Labelled(X, read_axis(names))

    def prediction_intervals(self, X: ArrayLike, level: float = 0.95) -> np.ndarray:
        """(m, 2), as `jaxmm.Calibration.prediction_intervals`."""
        check_is_fitted(self)
        return self.fit_.prediction_intervals(new_rows(self, X, self.fit_.feature_names), level)
