"""`Options`, split into what shapes a program and what is only data to it."""

import functools

import numpy as np

from jaxmm._core import rho
from jaxmm._fitting.request import Controls, Model, Settings
from jaxmm._options import Options

_UNPENALISED_C1 = rho.constant_for_efficiency(0.85)
_PENALISED_C1 = rho.constant_for_efficiency(0.90)
_LARGEST_LIMIT = 2**27  # which leaves an int32 room for the sums of step counts


def settings_for(
    model: Model, n_folds: int, repeats: int, standardize: bool, intercept: bool, options: Options
) -> Settings:
    shaping = options.scale_from, options.grid, options.n_lams, options.cv_loss, options.n_starts
    return Settings(model, n_folds, repeats, standardize, intercept, *shaping)


@functools.lru_cache
def controls_for(options: Options, rule: str, dtype: np.dtype) -> Controls:
    largest = float(np.finfo(dtype).max) ** 0.5
    numbers = (
        options.breakdown,
        rho.constant_for_breakdown(options.breakdown),
        options.outlier_cutoff,
        options.sentinel_cutoff,
        options.path_tolerance,
        options.tolerance,
    )
    limits = options.max_passes, options.max_steps, options.max_newton_steps
    switches = (
        options.exchange,
        options.prefer == "most_rows",
        rule == "1se",
        options.covariance == "sandwich",
    )
    return Controls._make(
        [np.array(min(x, largest), dtype) for x in numbers]
        + [np.array(min(x, _LARGEST_LIMIT), np.int32) for x in limits]
        + [np.array(x) for x in switches]
    )


def default_c1(model: Model, dtype: np.dtype) -> np.ndarray | None:
    if model.loss != "mm":
        return None
    return np.array(_UNPENALISED_C1 if model.q is None else _PENALISED_C1, dtype)
