"""Fold labels, in the forms that a compiled fit can take."""

import numpy as np

from jaxmm._inputs.folds import label_codes, label_text
from jaxmm._many.datasets import DataSets, naming_data_set
from jaxmm._records.request import TRACED_FOLDS


def as_constant(labels: np.ndarray, rows: np.ndarray) -> tuple[str, ...]:
    """Shared labels for a function of the user's. They are compiled in, so it can count them."""
    text = label_text(labels)
    # The estimator cannot see a traced mask, and would count a masked row's label as a fold.
    return tuple(np.where(rows, text, text[np.argmax(rows)]).tolist())


def check_codes(data: DataSets) -> None:
    for index, labels in enumerate(data.varying.get("folds", ())):
        count = label_codes(labels, data.rows(index)).max(initial=-1) + 1
        with naming_data_set(index):
            if count > TRACED_FOLDS:
                raise ValueError(
                    f"folds has {count} distinct labels, but labels that differ between data sets"
                    f" may name at most {TRACED_FOLDS} folds. Merge groups into that many."
                )
