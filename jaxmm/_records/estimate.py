"""The arrays of a fit, as the engine returns them."""

import dataclasses
from typing import NamedTuple, Self

import jax
from jax import Array

from jaxmm._results.domain import ColumnLeverage, Domain


class Path(NamedTuple):
    """The fits along the grid of λ, solved to `Options.path_tolerance`.

    Attributes:
        lams: (L,), from large to small unless the user gave them.
        coefs: (L, p). The row of the chosen λ is `Fit.coef`.
        intercepts: (L,).
        cv_loss: (L,), the robust cross-validation loss; None when λ was a given scalar.
        cv_se: (L,), its standard error; likewise.
    """

    lams: Array
    coefs: Array
    intercepts: Array
    cv_loss: Array | None
    cv_se: Array | None


class Anchor(NamedTuple):
    """A point amid the data and the prediction there, each as a sum of three terms.

    Predicting from here and not from the intercept keeps large offsets from costing any digits.
    """

    x: Array  # (3, p)
    y: Array  # (3,)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A `Fit` without the methods, which need the host. `Fit` explains the fields."""

    coef: Array
    intercept: Array
    scale: Array
    lam: Array
    residuals: Array
    weights: Array
    outliers: Array
    mask: Array
    status: Array
    n_iter: Array
    path: Path
    column_scales: Array
    c1: Array | None
    standard_errors: Array | None
    intercept_error: Array | None
    pilot: Self | None
    anchor: Anchor
    estimator: str = dataclasses.field(metadata={"static": True})
    feature_names: tuple[str, ...] | None = dataclasses.field(
        default=None, metadata={"static": True}
    )
    doubts: Array | None = None
    held_out_residuals: Array | None = None
    sample_weight: Array | None = None
    noise: Array | None = None
    domain: Domain | None = None
    l1_ratio: Array | None = None
    leverage: ColumnLeverage | None = None
