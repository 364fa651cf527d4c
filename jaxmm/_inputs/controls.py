"""`Options`, split into what shapes a program and what is only data to it."""

import functools

import numpy as np

from jaxmm._core.families import BISQUARE, FAMILIES
from jaxmm._core.losses import EFFICIENCY
from jaxmm._records.options import Options
from jaxmm._records.request import Controls, Model, Rule, Settings

_UNPENALISED_EFFICIENCY = 0.85
_LARGEST_LIMIT = 2**27  # which leaves an int32 room for the sums of step counts


def settings_for(
    model: Model, n_folds: int, repeats: int, rule: Rule, flags: dict[str, bool], options: Options
) -> Settings:
    return Settings(
        model=model,
        n_folds=n_folds,
        repeats=repeats,
        rule=rule,
        scale_from=options.scale_from,
        grid=options.grid,
        n_lams=options.n_lams,
        cv_loss=options.cv_loss,
        n_starts=options.n_starts,
        family=FAMILIES[options.rho],
        lowest=options.rank_by == "objective",
        **flags,
    )


@functools.lru_cache
def controls_for(options: Options, dtype: np.dtype) -> Controls:
    largest = float(np.finfo(dtype).max) ** 0.5
    numbers = (
        options.breakdown,
        BISQUARE.for_breakdown(options.breakdown),
        FAMILIES[options.rho].for_breakdown(options.breakdown),
        options.outlier_cutoff,
        options.sentinel_cutoff,
        options.path_tolerance,
        options.tolerance,
    )
    limits = options.max_passes, options.max_steps, options.max_newton_steps
    switches = (
        options.exchange,
        options.prefer != "majority",
        options.prefer == "most_rows",
        options.covariance == "sandwich",
        options.column_scale == "kept_rows",
    )
    return Controls._make(
        [np.array(min(x, largest), dtype) for x in numbers]
        + [np.array(min(x, _LARGEST_LIMIT), np.int32) for x in limits]
        + [np.array(x) for x in switches]
    )


def default_c1(model: Model, options: Options, dtype: np.dtype) -> np.ndarray | None:
    if model.loss != "mm":
        return None
    efficiency = _UNPENALISED_EFFICIENCY if model.q is None else EFFICIENCY
    return np.array(FAMILIES[options.rho].for_efficiency(efficiency), dtype)
