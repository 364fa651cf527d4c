"""`clean_cells` as a transformer."""

import dataclasses
from typing import Any, Self

import numpy as np
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxmm._estimators.cleaning import clean_cells
from jaxmm._inputs.arrays import check_readable
from jaxmm._inputs.data import check_no_empty_column
from jaxmm._inputs.labels import check_columns, column_names, is_numbering
from jaxmm._records.request import ArrayLike
from jaxmm.sklearn._base import CONVERSION, KeepsPrecision, new_rows, parameters


@parameters
class CellCleaner(OneToOneFeatureMixin, TransformerMixin, KeepsPrecision):
    """`jaxmm.clean_cells` as a scikit-learn transformer. It replaces bad and missing cells.

    Args:
        cutoff: as in `jaxmm.clean_cells`.

    Attributes:
        flagged_: (n, p), the replaced cells of the training rows.
        cleaned_: the whole `jaxmm.CleanedCells`, for `flag`, `jaxmm.plot` and `jaxmm.save`.
        n_features_in_, feature_names_in_: as everywhere in scikit-learn.
    """

    cutoff: float = 5.0

    def fit(self, X: ArrayLike, y: Any = None) -> Self:
        """Learn how the columns of X (n, p) go together. y is ignored."""
        check_readable(X, "X")
        check_columns(X=X)
        names, X = column_names(X), validate_data(self, X, **CONVERSION)
        check_no_empty_column(X, "X", None, names)
        with self._precision():
            cleaned = clean_cells(X, cutoff=self.cutoff)
        self.cleaned_ = dataclasses.replace(cleaned, feature_names=names)
        self.flagged_ = cleaned.flagged
        return self

    def transform(self, X: ArrayLike) -> np.ndarray:
        """X (m, p) with its bad and missing cells replaced."""
        check_is_fitted(self)
        rows = new_rows(self, X, self.cleaned_.feature_names)
        with self._precision():
            return self.cleaned_.apply(rows)

    def fit_transform(self, X: ArrayLike, y: Any = None) -> np.ndarray:
        """`fit(X).transform(X)`, without cleaning twice."""
        return np.array(self.fit(X).cleaned_.values)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The fitted columns' labels as text, even numbers, which scikit-learn would forget."""
        numbered = super().get_feature_names_out(input_features)
        names = self.cleaned_.feature_names
        if input_features is not None or names is None or is_numbering(names):
            return numbered
        return np.array(names, object)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "cleaned_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
