"""The groups of a group Lasso: a width, or labels of any type."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmm._inputs.arrays import AnyArray, is_integer, is_traced, require
from jaxmm._inputs.folds import traced_integers
from jaxmm._inputs.label_codes import as_labels, label_codes


def check_column_groups(groups: Any, p: int) -> AnyArray:
    """(p,) integers, which unless they are traced count from 0."""
    if is_integer(groups):
        require(
            groups >= 1,
            "column_groups",
            "a band width of at least 1, or one label per column",
            groups,
        )
        return (np.arange(p) // min(groups, p)).astype(np.int32)
    labels = jnp.asarray(groups) if is_traced(groups) else as_labels(groups, "column_groups")
    if labels.shape != (p,):
        raise ValueError(
            f"column_groups must be {p} labels, one per column, or the number of columns in each"
            f" band, but it has shape {labels.shape}. Inside jax.jit, that number must be a plain"
            " Python integer."
        )
    if is_traced(labels):
        return traced_integers(labels, "column_groups").astype(jnp.int32)
    codes = label_codes(np.asarray(labels), np.ones(p, bool))
    for j in np.flatnonzero(codes < 0)[:1]:
        raise ValueError(
            f"column_groups has no label for column {j}. If that column belongs to no group, give"
            " it a label of its own."
        )
    return codes
