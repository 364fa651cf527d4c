"""What every regressor shares: scikit-learn's protocol around one of the estimator functions."""

import contextlib
import dataclasses
import inspect
import numbers
import os
import threading
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

import jax
import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.model_selection import check_cv
from sklearn.utils import check_random_state
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxmm._estimators.calling import estimate
from jaxmm._inputs.arrays import as_numbers, check_readable, is_integer
from jaxmm._inputs.data import check_finite, without_weightless
from jaxmm._inputs.folds import as_labels, check_fold_count, check_groups
from jaxmm._inputs.keywords import key_from_seed
from jaxmm._inputs.labels import (
    Names,
    check_columns,
    check_fitted_columns,
    check_rows,
    column_names,
)
from jaxmm._records import limits
from jaxmm._records.options import Options
from jaxmm._records.request import ArrayLike, Rule
from jaxmm._records.status import Doubt
from jaxmm._results.result import to_host

_Place = tuple[int, int]  # a process and one of its threads
# jaxmm's own message for a NaN says where it is.
CONVERSION: dict[str, Any] = {"dtype": [np.float64, np.float32], "ensure_all_finite": False}
_NO_PARTITION = (
    "cv must hold each row out exactly once and train on all the others, as KFold and GroupKFold"
    " do. For repeated splits, set `repeats`. For any other scheme, search over `lam` with"
    " GridSearchCV."
)
_T = TypeVar("_T")


class KeepsPrecision(BaseEstimator):
    """An estimator that notes, whenever it is made, cloned or pickled, where float64 is enabled.

    In that place the current setting holds, and anywhere else float64 does.
    """

    _float64_in: _Place | None = None

    def __post_init__(self) -> None:
        self._note_precision()

    def __sklearn_clone__(self) -> Self:
        clone = super().__sklearn_clone__()
        # The original takes note too, as joblib goes on to clone it in other threads.
        if place := self._note_precision():
            clone._float64_in = place
        return clone

    def __getstate__(self) -> dict[str, Any]:
        self._note_precision()
        return super().__getstate__()

    def _precision(self) -> contextlib.AbstractContextManager[Any]:
        """The context to compute in."""
        is_elsewhere = self._float64_in not in (None, _here())
        return jax.enable_x64(True) if is_elsewhere else contextlib.nullcontext()

    def _note_precision(self) -> _Place | None:
        if self._float64_in is None and jax.config.values["jax_enable_x64"]:
            self._float64_in = _here()
        elif self._float64_in == _here() and not jax.config.values["jax_enable_x64"]:
            self._float64_in = None
        return self._float64_in


def _here() -> _Place:
    return os.getpid(), threading.get_ident()


def check_containers(*, groups: Any = None, **arguments: Any) -> None:
    """For arguments with one entry a row, before scikit-learn strips them of their labels."""
    for name, x in arguments.items():
        check_readable(x, name)
    # A step of a pipeline may well number its output's rows anew.
    check_rows(arguments | {"groups": groups}, lenient=True)


def new_rows(estimator: Any, X: Any, fitted: Names | None) -> np.ndarray:
    """X for a fitted `estimator`. scikit-learn compares column labels only if they are text."""
    check_readable(X, "X")
    array = validate_data(estimator, X, reset=False, **CONVERSION)
    check_fitted_columns(X, "X", fitted, lenient=True)
    return array


def _fold_keywords(cv: Any, X: np.ndarray, y: np.ndarray, groups: Any) -> dict[str, Any]:
    """The estimators' `folds` and `groups`, for scikit-learn's `cv` and `groups`."""
    cv, codes = 5 if cv is None else cv, None
    if groups is not None:
        labels = as_labels(groups, "groups")
        codes = check_groups(labels, "groups", np.ones(len(y), bool))
        groups = groups if _can_be_sorted(labels) else codes
    if not is_integer(cv):
        return {"folds": _held_out(cv, X, y, groups)}
    if codes is not None and (n_groups := codes.max() + 1) < cv:
        raise ValueError(
            f"groups has {n_groups} distinct label(s), too few for cv={cv}. Lower `cv`."
        )
    return {"folds": check_fold_count(cv, "cv", len(y)), "groups": codes}


def _held_out(cv: Any, X: np.ndarray, y: np.ndarray, groups: Any) -> np.ndarray:
    """The split of `cv` that holds each row out."""
    rows = np.arange(len(y))
    labels = np.full(len(y), -1)
    # One split at a time, since a splitter that is of no use here may have billions.
    for label, (train, test) in enumerate(check_cv(cv).split(X, y, groups)):
        limits.check(label + 1, limits.FOLDS, "The number of splits in cv")
        is_new = np.all(labels[test] < 0)
        labels[test] = label
        if not (is_new and np.array_equal(np.sort(rows[train]), rows[labels != label])):
            raise ValueError(_NO_PARTITION)
    if np.any(labels < 0):
        raise ValueError(_NO_PARTITION)
    return labels


def _can_be_sorted(labels: np.ndarray) -> bool:
    """scikit-learn's splitters sort the labels, which fails on numbers among text."""
    try:
        np.unique(labels)
    except TypeError:
        return False
    return True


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
        check_containers(X=X, y=y, sample_weight=sample_weight)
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
        check_containers(X=X, y=y, groups=groups, **by_row)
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
        keywords["key"] = key_from_seed(_as_seed(keywords.pop("random_state")))
        if "cv" in keywords:
            keywords |= _fold_keywords(keywords.pop("cv"), X, y, groups)
        with self._precision():
            check = inspect.unwrap(type(self)._function)
            self.fit_ = fit = to_host(estimate(check, X, y, keywords, names))
        if groups is not None and "groups" not in keywords and fit.provenance is not None:
            fit.provenance.keywords["folds"] += ", made from the groups that fit was given"
        self.scale_ = float(fit.scale)
        self.outliers_ = np.array(fit.outliers)
        return self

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
        check_containers(X=X, noise=noise)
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
