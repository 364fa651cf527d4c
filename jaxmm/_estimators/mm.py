"""The MM-estimators: a bounded, efficient loss at a fixed robust scale."""

from jax import Array

from jaxmm._estimators.calling import estimator, fitting
from jaxmm._inputs.keywords import check_l1_ratio, check_power, check_q, elastic_net
from jaxmm._records.options import Options
from jaxmm._records.request import ArrayLike, Model, Rule, Start
from jaxmm._results.fit import Fit
from jaxmm._run.call import Call


@estimator
def mm_lasso(
    X: ArrayLike,
    y: ArrayLike,
    *,
    lam: ArrayLike | None = None,
    key: Array | None = None,
    folds: int | ArrayLike = 5,
    groups: ArrayLike | None = None,
    repeats: int = 1,
    rule: Rule = "min",
    scale: ArrayLike | None = None,
    init: Start | None = None,
    c1: ArrayLike | None = None,
    standardize: bool = True,
    fit_intercept: bool = True,
    positive: bool = False,
    penalty_weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    options: Options | None = None,
) -> Call[Fit]:
    """The MM-Lasso of Smucler and Yohai: minimise Σ ρ₁(rᵢ/s) + λ ‖β‖₁.

    ρ₁ rises from 0 to 1, by default as the bisquare. β holds the standardised coefficients.

    Args:
        X: (n, p) predictors: an array, nested lists, a pandas or polars frame, or a DataArray.
        y: (n,) response.
        lam: None cross-validates over an automatic grid, and a vector over its entries. A scalar
            is used as it is, and makes the fit differentiable.
        key: PRNG key for the folds. The default is fixed, so a call repeats exactly.
        folds: their number, or (n,) labels that give each row its fold; or (repeats, n).
        groups: (n,) labels of rows that belong together, such as the scans of one sample. Whole
            groups are assigned to the `folds` folds.
        repeats: how many random splits into folds to average over.
        rule: "min" takes the best λ; "1se" the largest within a standard error of it; "bic" the
            best by a robust information criterion, which selects fewer columns.
        scale: s, in the units of y. By default the M-scale of out-of-fold residuals.
        init: a start `(intercept, coef)` in place of the S-Ridge. With `scale` and a scalar `lam`
            it skips all cross-validation.
        c1: the constant of ρ₁. By default 3.88, for 90% efficiency at the normal.
        standardize: whether the penalty acts on columns scaled by a robust spread.
        fit_intercept: whether to fit an unpenalised intercept.
        positive: whether no coefficient may be negative. The intercept may be.
        penalty_weights: (p,) factors on the penalty: 0 frees a column, and infinity excludes it.
        mask: (n,) booleans. False rows have no effect, whatever they hold.
        sample_weight: (n,), each row's share in the loss, the scales and the cross-validation.
            Whole numbers act as repeated rows, and 0 as a mask.
        noise: (n,), each row's known standard deviation, up to a common factor. rᵢ is divided by
            it, and s is that factor.
        options: solver settings.

    Raises:
        ValueError: on bad input. Under `jit` or `vmap`, bad values set `Fit.status` instead.
    """
    return fitting(Model("mm"), locals())


@estimator
def adaptive_mm_lasso(
    X: ArrayLike,
    y: ArrayLike,
    *,
    power: float = 1.0,
    lam: ArrayLike | None = None,
    key: Array | None = None,
    folds: int | ArrayLike = 5,
    groups: ArrayLike | None = None,
    repeats: int = 1,
    rule: Rule = "min",
    scale: ArrayLike | None = None,
    init: Start | None = None,
    c1: ArrayLike | None = None,
    standardize: bool = True,
    fit_intercept: bool = True,
    positive: bool = False,
    penalty_weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    options: Options | None = None,
) -> Call[Fit]:
    """The adaptive MM-Lasso: minimise Σ ρ₁(rᵢ/s) + λ Σ |βⱼ| / |β̃ⱼ|^power.

    β̃ is the cross-validated MM-Lasso, kept as `fit.pilot`. `lam` is the λ of the second step.

    Shapes and the other arguments are those of `mm_lasso`.

    Args:
        power: the exponent of the pilot's coefficients in the weights.
    """
    return fitting(Model("mm", adaptive=True), locals(), check_power(power))


@estimator
def mm_bridge(
    X: ArrayLike,
    y: ArrayLike,
    *,
    q: float = 0.5,
    lam: ArrayLike | None = None,
    key: Array | None = None,
    folds: int | ArrayLike = 5,
    groups: ArrayLike | None = None,
    repeats: int = 1,
    rule: Rule = "min",
    scale: ArrayLike | None = None,
    init: Start | None = None,
    c1: ArrayLike | None = None,
    standardize: bool = True,
    fit_intercept: bool = True,
    positive: bool = False,
    penalty_weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    options: Options | None = None,
) -> Call[Fit]:
    """The MM-Bridge: minimise Σ ρ₁(rᵢ/s) + λ Σ |βⱼ|^q.

    Shapes and the other arguments are those of `mm_lasso`.

    Args:
        q: the exponent, any positive number. For q ≤ 1 the fit has exact zeros.
    """
    return fitting(Model("mm", q=check_q(q)), locals())


@estimator
def adaptive_mm_bridge(
    X: ArrayLike,
    y: ArrayLike,
    *,
    q: float = 0.5,
    power: float = 1.0,
    lam: ArrayLike | None = None,
    key: Array | None = None,
    folds: int | ArrayLike = 5,
    groups: ArrayLike | None = None,
    repeats: int = 1,
    rule: Rule = "min",
    scale: ArrayLike | None = None,
    init: Start | None = None,
    c1: ArrayLike | None = None,
    standardize: bool = True,
    fit_intercept: bool = True,
    positive: bool = False,
    penalty_weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    options: Options | None = None,
) -> Call[Fit]:
    """The adaptive MM-Bridge: minimise Σ ρ₁(rᵢ/s) + λ Σ |βⱼ|^q / |β̃ⱼ|^power.

    β̃ is the cross-validated MM-Lasso, kept as `fit.pilot`. `lam` is the λ of the second step.

    Shapes and the other arguments are those of `mm_lasso`.

    Args:
        q: the exponent, any positive number. For q ≤ 1 the fit has exact zeros.
        power: the exponent of the pilot's coefficients in the weights.
    """
    return fitting(Model("mm", q=check_q(q), adaptive=True), locals(), check_power(power))


@estimator
def mm_ridge(
    X: ArrayLike,
    y: ArrayLike,
    *,
    lam: ArrayLike | None = None,
    key: Array | None = None,
    folds: int | ArrayLike = 5,
    groups: ArrayLike | None = None,
    repeats: int = 1,
    rule: Rule = "min",
    scale: ArrayLike | None = None,
    init: Start | None = None,
    c1: ArrayLike | None = None,
    standardize: bool = True,
    fit_intercept: bool = True,
    positive: bool = False,
    penalty_weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    options: Options | None = None,
) -> Call[Fit]:
    """The MM-Ridge: minimise Σ ρ₁(rᵢ/s) + λ ‖β‖₂².

    Shapes and the other arguments are those of `mm_lasso`.
    """
    return fitting(Model("mm", q=2.0), locals())


@estimator
def mm_elastic_net(
    X: ArrayLike,
    y: ArrayLike,
    *,
    l1_ratio: float = 0.5,
    lam: ArrayLike | None = None,
    key: Array | None = None,
    folds: int | ArrayLike = 5,
    groups: ArrayLike | None = None,
    repeats: int = 1,
    rule: Rule = "min",
    scale: ArrayLike | None = None,
    init: Start | None = None,
    c1: ArrayLike | None = None,
    standardize: bool = True,
    fit_intercept: bool = True,
    positive: bool = False,
    penalty_weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    options: Options | None = None,
) -> Call[Fit]:
    """The MM elastic net: minimise Σ ρ₁(rᵢ/s) + λ (l1_ratio ‖β‖₁ + (1 − l1_ratio) ‖β‖₂²).

    Shapes and the other arguments are those of `mm_lasso`.

    Args:
        l1_ratio: the share of the ℓ₁ term, from 0 (ridge) to 1 (Lasso). Unless `lam` is given, it
            applies to a y of spread 1, so that no unit affects the fit. To repeat a fit at its λ,
            pass both `lam=fit.lam` and `l1_ratio=float(fit.l1_ratio)`.
    """
    l1_ratio = check_l1_ratio(l1_ratio)
    model = elastic_net("mm", l1_ratio)
    return fitting(model, locals(), l1_ratio if model.mixed else None)


@estimator
def mm_group_lasso(
    X: ArrayLike,
    y: ArrayLike,
    *,
    column_groups: int | ArrayLike,
    lam: ArrayLike | None = None,
    key: Array | None = None,
    folds: int | ArrayLike = 5,
    groups: ArrayLike | None = None,
    repeats: int = 1,
    rule: Rule = "min",
    scale: ArrayLike | None = None,
    init: Start | None = None,
    c1: ArrayLike | None = None,
    standardize: bool = True,
    fit_intercept: bool = True,
    positive: bool = False,
    penalty_weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    options: Options | None = None,
) -> Call[Fit]:
    """The MM group Lasso: minimise Σ ρ₁(rᵢ/s) + λ Σ √pₖ ‖βₖ‖₂.

    Group k has pₖ columns, which are selected together: a spectral band, or a factor's dummies.

    Shapes and the other arguments are those of `mm_lasso`.

    Args:
        column_groups: (p,) labels of any type, one a column; or a number, for bands of that many
            adjacent columns. A group's penalty weight is the mean of its columns' finite ones.
    """
    return fitting(Model("mm", grouped=True), locals())


@estimator
def mm_regression(
    X: ArrayLike,
    y: ArrayLike,
    *,
    key: Array | None = None,
    scale: ArrayLike | None = None,
    init: Start | None = None,
    c1: ArrayLike | None = None,
    fit_intercept: bool = True,
    positive: bool = False,
    mask: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    options: Options | None = None,
) -> Call[Fit]:
    """Yohai's MM-estimator, for n > p: minimise Σ ρ₁(rᵢ/s).

    The scale and the start come from `s_regression`, kept as `fit.pilot`. `c1` is by default 3.44,
    for 85% efficiency at the normal, and `key` draws the random starts.

    Shapes and the other arguments are those of `mm_lasso`.
    """
    return fitting(Model("mm", q=None), locals())
