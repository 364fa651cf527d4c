"""A call to an estimator, split into what is compiled in and what is data."""

import dataclasses
from typing import Any, Literal, NamedTuple

import jax
from jax import Array

from jaxmm._core.rho import Family
from jaxmm._core.scales import MScale

# NumPy and JAX arrays, sequences, and pandas or polars objects.
ArrayLike = Any
LossName = Literal["mm", "s", "trimmed"]
Rule = Literal["min", "1se", "bic"]
Start = tuple[ArrayLike, ArrayLike]

# Fold labels that are traced cannot be counted, so they must lie below this.
TRACED_FOLDS = 10
LEAST_TRAINING_ROWS = 2


class Centred(NamedTuple):
    """Data as `values` + `origin[0]` + `origin[1]`.

    Rounding float64 data to float32 would lose a small signal on a large offset. The offset comes
    off first, and is kept as two numbers a column so that it loses nothing either.
    """

    values: Any  # (n, p) or (n,)
    origin: Any  # (2, p) or (2,)


@dataclasses.dataclass(frozen=True)
class Model:
    """An estimator: a loss and a penalty."""

    loss: LossName
    q: float | None = 1.0  # None for no penalty
    mixed: bool = False  # an elastic net in place of the exponent q
    adaptive: bool = False
    grouped: bool = False  # the penalty is on the norms of groups of columns
    reweight: bool = False

    @property
    def pilot(self) -> "Model":
        """The model that is fitted first, for those that take two steps."""
        if self.reweight:
            return self
        return S_REGRESSION if self.q is None else MM_LASSO

    @property
    def pilot_name(self) -> str:
        return "sparse_lts" if self.reweight else "s_regression" if self.q is None else "mm_lasso"

    @property
    def is_s_ridge(self) -> bool:
        return self.loss == "s" and self.q == 2

    @property
    def is_normal(self) -> bool:
        """Whether the selected coefficients are asymptotically normal and unbiased."""
        if self.q is None:
            return True
        return self.loss == "mm" and (self.q < 1 or (self.q == 1 and self.adaptive))


MM_LASSO = Model("mm")
S_REGRESSION = Model("s", q=None)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Settings:
    """The static arguments. A new value needs a new program."""

    model: Model
    n_folds: int  # 0 when nothing is cross-validated
    repeats: int
    standardize: bool
    fit_intercept: bool
    positive: bool
    rule: Rule
    scale_from: str
    grid: str
    n_lams: int
    cv_loss: str
    n_starts: int
    family: Family
    lowest: bool  # rank minima by their objective alone
    batches: bool  # the user chose the folds or the groups, so each fold may be a batch


class Controls(NamedTuple):
    """The numbers and switches of `Options`. As data, they compile nothing."""

    breakdown: Array
    breakdown_constant: Array  # of the bisquare
    s_constant: Array  # of the chosen ρ
    outlier_cutoff: Array
    sentinel_cutoff: Array
    path_tolerance: Array
    tolerance: Array
    max_passes: Array
    max_steps: Array
    max_newton_steps: Array
    exchange: Array
    valid_rows: Array  # a rival wins if it shows that the rejected rows are valid
    most_rows: Array  # any rival wins
    sandwich: Array
    widen_scales: Array

    @property
    def m_scale(self) -> MScale:
        return MScale(self.breakdown, self.breakdown_constant)


class Arguments(NamedTuple):
    """The array arguments, in the working precision. None stands for the default."""

    X: Centred
    y: Centred
    mask: Array  # False too where the weight is 0
    sample_weight: Array | None
    noise: Array | None
    lam: Array | None
    key: Array | None
    folds: Array | None  # each row's label, if the user gave them
    groups: Array | None  # (n,) integers; rows that share one share a fold
    scale: Array | None
    init: tuple[Array, Array] | None  # the intercept is that of the centred data
    c1: Array | None  # None unless the loss is MM
    penalty_weights: Array | None
    column_groups: Array | None  # integers
    constant: Array | None  # the model's own: `l1_ratio`, `power` or `keep`
    controls: Controls


def key_or_default(key: Array | None) -> Array:
    """A fixed key unless one is given, so that a call repeats exactly."""
    return jax.random.key(0) if key is None else key


def may_leave_too_few(n_groups: Any, smallest: Any, n_folds: int) -> Any:
    """Whether some assignment of the groups to the folds does, so that the key has no say in it."""
    return (n_groups - (n_groups + n_folds - 1) // n_folds) * smallest < LEAST_TRAINING_ROWS
