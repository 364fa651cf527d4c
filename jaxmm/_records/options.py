"""Settings of the solver and the search, apart from the model's own keywords."""

import dataclasses
import numbers
from typing import Literal

from jaxmm._records import limits

_CHOICES = {
    "rho": ("bisquare", "optimal", "hampel", "lqq"),
    "rank_by": ("robustness", "objective"),
    "scale_from": ("out_of_fold", "s_ridge"),
    "grid": ("geometric", "linear"),
    "prefer": ("auto", "majority", "most_rows"),
    "covariance": ("sandwich", "paper"),
    "column_scale": ("kept_rows", "mad"),
    "cv_loss": ("bisquare", "tau"),
}
_LEAST = {"n_lams": 3, "max_passes": 1, "max_steps": 1, "max_newton_steps": 1, "n_starts": 1}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """How a fit is computed. Pass one as `options=`; only `scale_from`, `grid`, `n_lams`,
    `cv_loss`, `n_starts`, `rho` and `rank_by` shape the program.

    Attributes:
        rho: the ρ of the MM- and S-objectives, with robustbase's shapes and its meaning of `c1`.
        rank_by: how local minima are compared. "robustness" passes over a lower one that bends
            towards outliers or gives up many rows. "objective" searches widely for the lowest.
        prefer: which of two rival fits to return. "majority" takes the one that predicts most
            rows best. "most_rows" takes the one that also explains the extreme rows, even if they
            are one cluster. "auto" takes that one if it shows them to be the valid end of the
            responses. Rows that no fit explains are rejected in any case.
        covariance: behind the standard errors. The "sandwich" holds under uneven noise too; the
            "paper"'s assumes even noise.
        column_scale: what the penalty divides a column by. "kept_rows" takes its MAD, or the
            standard deviation of the rows that are no outliers if that is clearly larger.
        scale_from: where an MM-estimator's scale comes from: the out-of-fold residuals of its own
            cross-validation, or the corrected in-sample scale of `s_ridge`.
        grid: the spacing of the automatic grid of λ.
        n_lams: its length.
        cv_loss: the mean bisquare loss of the out-of-fold residuals, or their τ-scale about zero.
        breakdown: the breakdown point of every M-scale, in (0, 0.5].
        outlier_cutoff: rows whose residual exceeds this many scales are flagged.
        sentinel_cutoff: a cell of X this many robust deviations from its column's median makes
            its row an outlier outright.
        exchange: before each pass, let each λ adopt a better solution from another of its fold.
        n_starts: random starts of `s_regression` and `mm_regression`.
        path_tolerance: the grid's solutions stop when their fitted values move less than this
            many scales in a reweighting.
        tolerance: the returned fit is optimal to within this many scales in its residuals, or
            to rounding error if that is larger.
        max_passes: limit on the passes over the grid, each at a better scale.
        max_steps: limit on the solver steps in a pass.
        max_newton_steps: limit on the Newton steps that finish the returned fit.
        compile: True runs an eager call through XLA, which pays in a long loop. False runs it
            with NumPy, which answers at once. None follows the environment variable
            `JAXMM_COMPILE`. Traced calls and accelerators always compile.
    """

    scale_from: Literal["out_of_fold", "s_ridge"] = "out_of_fold"
    grid: Literal["geometric", "linear"] = "geometric"
    n_lams: int = 16
    cv_loss: Literal["bisquare", "tau"] = "bisquare"
    breakdown: float = 0.5
    outlier_cutoff: float = 3.0
    sentinel_cutoff: float = 1e3
    exchange: bool = True
    n_starts: int = 500
    path_tolerance: float = 0.02
    tolerance: float = 1e-10
    max_passes: int = 12
    max_steps: int = 2000
    max_newton_steps: int = 1000
    prefer: Literal["auto", "majority", "most_rows"] = "auto"
    covariance: Literal["sandwich", "paper"] = "sandwich"
    rho: Literal["bisquare", "optimal", "hampel", "lqq"] = "bisquare"
    rank_by: Literal["robustness", "objective"] = "robustness"
    compile: bool | None = None
    column_scale: Literal["kept_rows", "mad"] = "kept_rows"

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            self._require(name, getattr(self, name) in choices, f"one of {choices}")
        for name, least in _LEAST.items():
            value = getattr(self, name)
            valid = isinstance(value, numbers.Integral) and int(value) >= least
            self._require(name, valid, f"an integer of at least {least}")
        limits.check(self.n_lams, limits.LAMS, "Options.n_lams")
        limits.check(self.n_starts, limits.STARTS, "Options.n_starts")
        for name in (
            "breakdown",
            "outlier_cutoff",
            "sentinel_cutoff",
            "path_tolerance",
            "tolerance",
        ):
            value = getattr(self, name)
            self._require(name, isinstance(value, numbers.Real) and float(value) > 0, "positive")
        self._require("breakdown", self.breakdown <= 0.5, "at most 0.5")
        self._require("exchange", isinstance(self.exchange, bool), "True or False")
        self._require("compile", isinstance(self.compile, bool | None), "True, False or None")

    def _require(self, name: str, valid: bool, wanted: str) -> None:
        if not valid:
            raise ValueError(f"Options.{name} must be {wanted}, not {getattr(self, name)!r}.")

    @classmethod
    def paper(cls) -> "Options":
        """Smucler and Yohai's procedure: MADs, S-Ridge scale, 30 evenly spaced λ, τ-scale CV."""
        return cls(
            column_scale="mad",
            scale_from="s_ridge",
            grid="linear",
            n_lams=30,
            cv_loss="tau",
            covariance="paper",
            prefer="majority",
        )
