"""Fold labels, in the forms that a compiled fit can take."""

import numpy as np

from jaxmm._inputs.label_codes import label_codes, label_text
from jaxmm._many.datasets import DataSets, naming_data_set
from jaxmm._records.request import TRACED_FOLDS


def as_constant(labels: np.ndarray, rows: np.ndarray) -> tuple[str | None, ...]:
    """Shared labels for a function of the user's. They are compiled in, so it can count them.

    They go as text, with one spelling for each value, and None for a missing one.
    """
    codes = label_codes(labels, rows)
    names = {code: label_text(x) for code, x in zip(codes, labels, strict=True) if code >= 0}
    if len(set(names.values())) < len(names):  # such as 1 and "1"
        names = {code: f"{code:09}" for code in names}
    # The estimator cannot see a traced mask, and would count a masked row's label as a fold.
    return tuple(map(names.get, np.where(rows, codes, codes[np.argmax(rows)])))


def check_codes(data: DataSets) -> None:
    for index, labels in enumerate(data.varying.get("folds", ())):
        count = label_codes(labels, data.rows(index)).max(initial=-1) + 1
        with naming_data_set(index):
            if count > TRACED_FOLDS:
                raise ValueError(
                    f"folds has {count} distinct labels, but labels that differ between data sets"
                    f" may name at most {TRACED_FOLDS} folds. Merge some of the folds, or pass the"
                    " labels as `groups` instead."
                )
