"""What every regressor shares: scikit-learn's protocol around one of the estimator functions."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils import check_random_state
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxmm._inputs.arrays import as_numbers
from jaxmm._inputs.data import check_finite
from jaxmm._inputs.folds import check_repeats
from jaxmm._inputs.keys import key_from_seed
from jaxmm._inputs.labels import Names, check_columns, column_names
from jaxmm._inputs.weights import without_weightless
from jaxmm._records.doubts import Doubt
from jaxmm._records.options import Options
from jaxmm._records.request import ArrayLike, Rule
from jaxmm._results.fit import to_host, with_names
from jaxmm.sklearn._folds import as_folds
from jaxmm.sklearn._inputs import CONVERSION, check_by_row, new_rows
from jaxmm.sklearn._precision import KeepsPrecision

_T = TypeVar("_T")


@dataclass_transform(kw_only_default=True, eq_default=False)
def parameters(cls: type[_T]) -> type[_T]:
    """Write the `__init__` that scikit-learn asks for, which stores its keywords and no more."""
    return dataclasses.dataclass(kw_only=True, eq=False, repr=False)(cls)


@parameters
class Predictor(RegressorMixin, KeepsPrecision):
    """Keeps the result of `_function`, a Fit or a Calibration, as `fit_`."""

    _function: ClassVar[Callable[..., Any]]

    random_state: int | np.random.RandomState | None = 0
    options: Options | None = None

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Predictions (m,) for X (m, p)."""
        check_is_fitted(self)
        return self.fit_.predict(new_rows(self, X, self.fit_.feature_names))

    def outside(self, X: ArrayLike) -> np.ndarray:
        """(m,) booleans, as `jaxmm.Fit.outside`."""
        check_is_fitted(self)
        return self.fit_.outside(new_rows(self, X, self.fit_.feature_names))

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """R² of the predictions. One outlier ruins it, so prefer `tau_scorer`."""
        check_by_row(X=X, y=y, sample_weight=sample_weight)
        return super().score(X, y, sample_weight)

    def get_metadata_routing(self) -> Any:
        """As usual, and `fit` asks for `groups` if the splitter in `cv` does."""
        request = super().get_metadata_routing()
        wanted = get_routing_for_object(getattr(self, "cv", None)).split.requests.get("groups")
        if wanted and request.fit.requests.get("groups") is None:
            request = get_routing_for_object(request)  # a copy, since `cv` may change
            request.fit.add_request(param="groups", alias=wanted)
        return request

    def _fit(self, X: ArrayLike, y: ArrayLike, groups: ArrayLike | None, **by_row: Any) -> Self:
        keywords, names = self.get_params(deep=False), column_names(X)
        check_by_row(X=X, y=y, groups=groups, **by_row)
        check_columns(
            X=X, **{name: keywords.get(name) for name in ("penalty_weights", "column_groups")}
        )
        X, y = validate_data(self, X, y, y_numeric=True, ensure_min_samples=2, **CONVERSION)
        keywords |= {name: as_numbers(x, name) for name, x in by_row.items() if x is not None}
        rows = without_weightless(np.ones(len(y), bool), keywords.get("sample_weight"))
        check_finite(
            X,
            "X",
            np.asarray(rows),
            names,
            "Drop that row, or fill it in with CellCleaner (clean_cells).",
        )
        seed = _as_seed(keywords.pop("random_state"))
        if "cv" in keywords:
            repeats = check_repeats(keywords.get("repeats", 1))
            keywords["folds"] = as_folds(keywords.pop("cv"), X, y, groups, repeats, seed)
        X = self._with_labels(X, names)
        with self._precision():
            fit = type(self)._function(X, y, key=key_from_seed(seed), **keywords)
        if groups is not None and fit.provenance is not None:
            fit.provenance.keywords["folds"] += ", made from the groups that fit was given"
        self.fit_ = fit = with_names(to_host(fit), names)
        self.scale_ = float(fit.scale)
        self.outliers_ = np.array(fit.outliers)
        return self

    def _with_labels(self, X: np.ndarray, names: Names | None) -> Any:
        """X for a function that reads the labels of its columns."""
        return X

    @property
    def doubts_(self) -> Doubt:
        """The reasons to distrust the fit; false if there is none."""
        check_is_fitted(self)
        return Doubt(int(np.asarray(self.fit_.doubts)))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "fit_")


@parameters
class Regressor(Predictor):
    fit_intercept: bool = True
    positive: bool = False

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        noise: ArrayLike | None = None,
    ) -> Self:
        """Fit X (n, p) and y (n,). `sample_weight` and `noise` are those of `jaxmm.mm_lasso`."""
        return self._fit(X, y, None, sample_weight=sample_weight, noise=noise)

    def prediction_intervals(
        self, X: ArrayLike, level: float = 0.95, *, noise: ArrayLike | None = None
    ) -> np.ndarray:
        """(m, 2), as `jaxmm.Fit.prediction_intervals`."""
        check_is_fitted(self)
        check_by_row(X=X, noise=noise)
        rows = new_rows(self, X, self.fit_.feature_names)
        return self.fit_.prediction_intervals(rows, level, noise=noise)

    def _fit(self, X: ArrayLike, y: ArrayLike, groups: ArrayLike | None, **by_row: Any) -> Self:
        super()._fit(X, y, groups, **by_row)
        self.coef_ = np.array(self.fit_.coef, np.float64)
        self.intercept_ = float(self.fit_.intercept)
        self.lam_ = float(self.fit_.lam)
        return self


@parameters
class Penalized(Regressor):
    lam: ArrayLike | None = None
    cv: Any = 5
    repeats: int = 1
    rule: Rule = "min"
    standardize: bool = True
    penalty_weights: ArrayLike | None = None

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
        noise: ArrayLike | None = None,
    ) -> Self:
        """Fit X (n, p) and y (n,). Rows that share a label in `groups` (n,) share a fold.

        `sample_weight` and `noise` are those of `jaxmm.mm_lasso`.
        """
        return self._fit(X, y, groups, sample_weight=sample_weight, noise=noise)


@parameters
class PenalizedMM(Penalized):
    scale: float | None = None
    c1: float | None = None


def _as_seed(random_state: Any) -> int:
    generator = check_random_state(random_state)
    given = isinstance(random_state, numbers.Integral)
    return int(random_state) if given else generator.randint(2**31 - 1)
