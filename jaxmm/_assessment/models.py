"""The fit or calibration inside whatever the user has fitted."""

from typing import Any, NamedTuple

import numpy as np

from jaxmm._inputs.arrays import is_traced
from jaxmm._inputs.labels import Names, as_text, column_names, is_numbering
from jaxmm._records.status import Status
from jaxmm._results.calibration import Result
from jaxmm._results.fit import to_host
from jaxmm._results.summary import NO_VALUES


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


def n_columns(result: Any) -> int:
    return len(result.coef if hasattr(result, "coef") else result.importance)
