"""Each sample's reference value, its predictions and its flags, under the user's own label."""

import re
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmm._inputs.arrays import as_numbers, column_name, dimensions, is_traced, on_host
from jaxmm._inputs.data import check_finite
from jaxmm._inputs.labels import (
    Names,
    as_text,
    check_fitted_columns,
    check_rows,
    column_names,
    is_numbering,
)
from jaxmm._records.options import Options
from jaxmm._records.status import FitWarning, Status
from jaxmm._results.fit import has_domain
from jaxmm._results.predicting import answer
from jaxmm._results.result import Result, to_host
from jaxmm._results.summary import NO_VALUES, one_line, root_mean_square, row_weights

# How far a prediction may lie from the fit's own, which was made in float32: in scales, and as a
# share of the numbers involved. Other data misses by about the spread of y.
_SCALES, _SHARE = 0.25, 1e-3


class Fitted(NamedTuple):
    result: Result  # on the host
    steps: tuple[Any, ...] = ()  # the transformers that come before it
    regressor: Any = None

    def transform(self, X: Any) -> Any:
        """X as `result` sees it."""
        for step in self.steps:
            X = step.transform(X)
        return X

    def column_names(self, X: Any = None) -> Names | None:
        """Those of the columns that `result` sees, even if a step has passed on a bare array."""
        names = self.result.feature_names
        if names is not None and not is_numbering(names):
            return names
        given = column_names(X)
        try:
            for step in self.steps:
                given = as_text(step.get_feature_names_out(given))
        except (AttributeError, TypeError, ValueError):  # a step need not know its columns
            return names
        return given if given and len(given) == n_columns(self.result) else names


def unwrap(model: Any) -> Fitted:
    """scikit-learn's objects are known by their attributes, so that it need not be installed."""
    if isinstance(model, Result):
        return Fitted(single(model))
    if hasattr(model, "best_estimator_"):
        return unwrap(model.best_estimator_)
    if isinstance(steps := getattr(model, "steps", None), list) and steps:
        *before, last = (step for _, step in steps)
        inner, used = unwrap(last), [x for x in before if not isinstance(x, str | None)]
        return inner._replace(steps=(*used, *inner.steps))
    if isinstance(result := getattr(model, "fit_", None), Result):
        return Fitted(single(result), regressor=model)
    if hasattr(model, "cv_results_"):
        raise ValueError("This search has kept no model. Run it with refit=True.")
    if hasattr(model, "_function") or hasattr(model, "refit"):
        raise ValueError(f"This {type(model).__name__} has not been fitted. Call its fit first.")
    raise TypeError(
        "model must be a jaxmm.Fit, a jaxmm.Calibration, a regressor of jaxmm.sklearn or a pipeline"
        f" that ends in one, not {type(model).__name__}."
    )


def single(result: Any) -> Any:
    """`result` on the host, if it is one data set's and has estimates."""
    if is_traced(result):
        raise ValueError(NO_VALUES)
    if shape := np.shape(result.status):
        raise ValueError(f"This is a batch of shape {shape}. Take one fit out, as in fits[0].")
    result = to_host(result)
    status = Status(int(result.status))
    if status.is_fault:
        raise ValueError(f"The fit failed, so there is nothing to show. {status.message}")
    return result


def has_row_count(result: Result, n: int) -> bool:
    """`fit_many` gives a shorter data set masked rows at its end, which its X lacks."""
    return n <= len(result.mask) and not result.mask[n:].any()


def n_columns(result: Result) -> int:
    return result._shape[-1]


class Assessed(NamedTuple):
    """The calibration samples, or the test samples. A masked one has NaN for its figures."""

    labels: Sequence[Any]
    X: np.ndarray  # as the model sees it
    reference: np.ndarray
    prediction: np.ndarray
    held_out: np.ndarray | None  # the residuals of models that did not see the sample
    counts: np.ndarray  # what each counts for in the figures; 0 if it is masked
    outlier: np.ndarray
    outside: np.ndarray | None  # None if the fit cannot tell

    @property
    def names(self) -> list[str]:
        return [name_of(label) for label in self.labels]

    @property
    def good(self) -> np.ndarray:
        """Those that are neither masked nor flagged."""
        return (self.counts > 0) & ~self.outlier

    @property
    def residuals(self) -> np.ndarray:
        return self.reference - self.prediction

    @property
    def errors(self) -> np.ndarray:
        """The held-out residuals, or without those the plain ones."""
        return self.residuals if self.held_out is None else self.held_out

    @property
    def rounding(self) -> float:
        """A residual this small may come from fitting in float32."""
        if not len(y := self.reference[self.good]):
            return np.inf
        return _SHARE * y.std() + 8 * np.finfo(np.float32).eps * np.abs(y).max()


def name_of(label: Any) -> str:
    return one_line("/".join(as_text(label)) if isinstance(label, tuple) else label)


def row_labels(n: int, *arguments: Any) -> Sequence[Any]:
    """The first labels among the arguments that do more than count the rows."""
    indexes = [axes[0].labels for axes in map(dimensions, arguments) if axes]
    given = [index for index in indexes if len(index)]
    named = (index for index in given if not is_numbering(as_text(index)))
    return next(named, given[0] if given else range(n))


def assess(
    fitted: Fitted, X: Any, y: Any, X_test: Any = None, y_test: Any = None
) -> tuple[Assessed, Assessed | None]:
    """The calibration samples, and the test samples if there are any."""
    if (X_test is None) != (y_test is None):
        raise ValueError(
            "Give both X_test and y_test, or neither. For spectra without reference values, call"
            " the model's predict."
        )
    names = column_name(y), column_name(y_test)
    if None not in names and len({_analyte(str(name)) for name in names}) > 1:
        raise ValueError(
            "y is named {!r}, but y_test is named {!r}. Pass the test samples' values of the same"
            " analyte. If that is what they are, give both the same name.".format(*names)
        )
    own = _calibration_samples(fitted, X, y)
    return own, None if X_test is None else _test_samples(fitted, X_test, y_test, own)


def _analyte(name: str) -> frozenset[str]:
    """The same for "Fat" and "fat_test"."""
    return frozenset(re.findall(r"[^\W_]+", name.casefold())) - {"train", "test"}


def _calibration_samples(fitted: Fitted, X: Any, y: Any) -> Assessed:
    result = fitted.result
    index, cells, reference = _read(fitted, X, y, "X", "y")
    n = len(cells)
    if not has_row_count(result, n):
        raise ValueError(
            f"X has {n} rows, but the model was fitted to {len(result.mask)}. Pass the data that"
            " was fitted, with any masked rows. Other samples belong in X_test and y_test."
        )
    used, outlier = np.array(result.mask[:n]), np.array(result.outliers[:n])
    for name, x in (("X", cells), ("y", reference)):
        check_finite(x, name, used, None, "Pass the data that was fitted.", for_fitting=False)
    prediction, outside = _predict(result, cells, used)
    stored, dead = result.held_out_residuals, _is_dead(result, cells)
    held_out = None if stored is None else np.where(used, np.asarray(stored[:n], float), np.nan)
    if held_out is not None:  # no member saw a dead scan, whose SNV is all but lost in float32
        held_out = np.where(dead, reference - prediction, held_out)
    counts = row_weights(result)[:n]
    samples = Assessed(index, cells, reference, prediction, held_out, counts, outlier, outside)
    _check_is_fitted_data(samples, result, dead)
    return samples


def _test_samples(fitted: Fitted, X: Any, y: Any, own: Assessed) -> Assessed:
    index, cells, reference = _read(fitted, X, y, "X_test", "y_test")
    for name, x in (("X_test", cells), ("y_test", reference)):
        check_finite(x, name, None, None, "Drop that sample, or fill it in.", for_fitting=False)
    prediction, outside = _predict(fitted.result, cells, np.ones(len(cells), bool))
    limit = Options.outlier_cutoff * root_mean_square(own.errors, own.counts * own.good)
    errors = reference - prediction
    outlier = ~(np.abs(errors) <= np.fmax(limit, own.rounding))
    return Assessed(
        index, cells, reference, prediction, errors, np.ones(len(cells)), outlier, outside
    )


def _read(
    fitted: Fitted, X: Any, y: Any, X_name: str, y_name: str
) -> tuple[Sequence[Any], np.ndarray, np.ndarray]:
    lenient = fitted.regressor is not None  # as the regressors are
    check_rows({X_name: X, y_name: y}, lenient=lenient)
    seen, p = fitted.transform(X), n_columns(fitted.result)
    cells, reference = _as_floats(seen, X_name), _as_floats(y, y_name)
    reference = reference[:, 0] if reference.shape[1:] == (1,) else reference
    if cells.shape[1:] != (p,) or not len(cells):
        raise ValueError(
            f"{X_name} has shape {cells.shape}. It must have one row per sample, and the {p}"
            " columns that were fitted."
        )
    if reference.shape != cells.shape[:1]:
        raise ValueError(
            f"{y_name} has shape {reference.shape}. It must have one value for each of the"
            f" {len(cells)} rows of {X_name}. The order of the arguments is X, y, X_test, y_test."
        )
    check_fitted_columns(seen, X_name, fitted.result.feature_names, lenient=lenient)
    return row_labels(len(cells), X, y), cells, reference


def _as_floats(x: Any, name: str) -> np.ndarray:
    """R's NA is a signalling NaN, of which NumPy would warn at each use."""
    x = on_host(as_numbers(x, name))
    return np.where(np.isnan(x), np.nan, x).astype(np.float64)


def _predict(
    result: Result, cells: np.ndarray, used: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    prediction, outside = np.full(len(cells), np.nan), np.zeros(len(cells), bool)
    # The rows that `predict` warns of are marked as outside.
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        prediction[used] = result.predict(cells[used])
    if not has_domain(result):
        return prediction, None
    outside[used] = result.outside(cells[used])
    return prediction, outside


def _is_dead(result: Result, cells: np.ndarray) -> np.ndarray:
    return answer(type(result)._faults, result, cells)[0]


def _check_is_fitted_data(samples: Assessed, result: Result, dead: np.ndarray) -> None:
    """Flags and held-out residuals go by position, so other rows would get the wrong ones."""
    n = len(samples.reference)
    stored = np.asarray(result.residuals[:n], float)
    noise = getattr(result, "noise", None)
    scale = float(result.scale) * (1 if noise is None else noise[:n])
    allowed = _SCALES * scale + _SHARE * np.abs(stored) + samples.rounding
    overflowed = np.abs(stored) >= np.finfo(result.residuals.dtype).max / 2
    unknown = overflowed | dead
    found = samples.residuals
    for i in np.flatnonzero((np.abs(found - stored) > allowed) & ~unknown)[:1]:
        raise ValueError(
            f"X and y are not the data that was fitted. The residual of row {i}"
            f" ({name_of(samples.labels[i])!r}) is {found[i]:.4g} here, but was {stored[i]:.4g} in"
            " the fit. Pass the same rows in the same order, with the same preprocessing. Other"
            " samples belong in X_test and y_test."
        )
