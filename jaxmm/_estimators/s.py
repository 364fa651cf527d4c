"""The estimators that minimise a robust scale: the S-estimators and sparse LTS."""

from jax import Array

from jaxmm._estimators.calling import estimator, fitting
from jaxmm._inputs.keywords import check_flag, check_keep, check_l1_ratio, check_q, elastic_net
from jaxmm._records.options import Options
from jaxmm._records.request import ArrayLike, Model, Rule, Start
from jaxmm._results.fit import Fit
from jaxmm._run.call import Call


@estimator
def s_ridge(
    X: ArrayLike,
    y: ArrayLike,
    *,
    lam: ArrayLike | None = None,
    key: Array | None = None,
    folds: int | ArrayLike = 5,
    groups: ArrayLike | None = None,
    repeats: int = 1,
    rule: Rule = "min",
    init: Start | None = None,
    standardize: bool = True,
    fit_intercept: bool = True,
    positive: bool = False,
    penalty_weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    options: Options | None = None,
) -> Call[Fit]:
    """Maronna's S-Ridge: minimise n s²(r) + λ ‖β‖₂², where s is `m_scale`.

    The automatic grid is even in degrees of freedom, and `fit.scale` is corrected for them.

    Shapes and the other arguments are those of `mm_lasso`.
    """
    return fitting(Model("s", q=2.0), locals())


@estimator
def s_lasso(
    X: ArrayLike,
    y: ArrayLike,
    *,
    lam: ArrayLike | None = None,
    key: Array | None = None,
    folds: int | ArrayLike = 5,
    groups: ArrayLike | None = None,
    repeats: int = 1,
    rule: Rule = "min",
    init: Start | None = None,
    standardize: bool = True,
    fit_intercept: bool = True,
    positive: bool = False,
    penalty_weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    options: Options | None = None,
) -> Call[Fit]:
    """The S-Lasso: minimise n s²(r) + λ ‖β‖₁, where s is `m_scale`.

    Shapes and the other arguments are those of `mm_lasso`.
    """
    return fitting(Model("s"), locals())


@estimator
def s_bridge(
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
    init: Start | None = None,
    standardize: bool = True,
    fit_intercept: bool = True,
    positive: bool = False,
    penalty_weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    options: Options | None = None,
) -> Call[Fit]:
    """The S-Bridge: minimise n s²(r) + λ Σ |βⱼ|^q, where s is `m_scale`.

    Shapes and the other arguments are those of `mm_lasso`.

    Args:
        q: the exponent, any positive number. For q ≤ 1 the fit has exact zeros.
    """
    return fitting(Model("s", q=check_q(q)), locals())


@estimator
def s_elastic_net(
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
    init: Start | None = None,
    standardize: bool = True,
    fit_intercept: bool = True,
    positive: bool = False,
    penalty_weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    options: Options | None = None,
) -> Call[Fit]:
    """The S elastic net: minimise n s²(r) + λ (l1_ratio ‖β‖₁ + (1 − l1_ratio) ‖β‖₂²).

    Shapes and the other arguments are those of `mm_lasso`.

    Args:
        l1_ratio: the share of the ℓ₁ term, from 0 (ridge) to 1 (Lasso). Unless `lam` is given, it
            applies to a y of spread 1, so that no unit affects the fit. To repeat a fit at its λ,
            pass both `lam=fit.lam` and `l1_ratio=float(fit.l1_ratio)`.
    """
    l1_ratio = check_l1_ratio(l1_ratio)
    model = elastic_net("s", l1_ratio)
    return fitting(model, locals(), l1_ratio if model.mixed else None)


@estimator
def s_regression(
    X: ArrayLike,
    y: ArrayLike,
    *,
    key: Array | None = None,
    init: Start | None = None,
    fit_intercept: bool = True,
    positive: bool = False,
    mask: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    options: Options | None = None,
) -> Call[Fit]:
    """Rousseeuw and Yohai's S-estimator, for n > p: minimise the M-scale of the residuals.

    As in robustbase, that scale divides by n less the number of coefficients. `key` draws the
    random starts.

    Shapes and the other arguments are those of `mm_lasso`.
    """
    return fitting(Model("s", q=None), locals())


@estimator
def sparse_lts(
    X: ArrayLike,
    y: ArrayLike,
    *,
    keep: float = 0.75,
    reweight: bool = True,
    lam: ArrayLike | None = None,
    key: Array | None = None,
    folds: int | ArrayLike = 5,
    groups: ArrayLike | None = None,
    repeats: int = 1,
    rule: Rule = "min",
    init: Start | None = None,
    standardize: bool = True,
    fit_intercept: bool = True,
    positive: bool = False,
    penalty_weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    options: Options | None = None,
) -> Call[Fit]:
    """Sparse least trimmed squares: minimise the h smallest rᵢ², summed, + h λ ‖β‖₁.

    Shapes and the other arguments are those of `mm_lasso`.

    Args:
        keep: the share of rows kept, from 0.5 to 1, so that h = ⌊(n + 1)·keep⌋.
        reweight: follow with a plain Lasso on the rows within 2.24 scales of that raw fit, which
            is kept as `fit.pilot`. λ and the path are those of the raw fit.
    """
    return fitting(
        Model("trimmed", reweight=check_flag(reweight, "reweight")), locals(), check_keep(keep)
    )
