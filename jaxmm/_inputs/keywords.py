"""Host-side checks that turn a user's call into `Settings` and `Arguments`, or say what is wrong.

Traced values pass here, and are checked by `faults`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmm._core.losses import EFFICIENCY
from jaxmm._core.rho import BISQUARE, FAMILIES
from jaxmm._host import forks
from jaxmm._inputs.arrays import (
    AnyArray,
    as_numbers,
    is_list_of_containers,
    is_traced,
    on_host,
    require,
    rows_first,
)
from jaxmm._inputs.data import (
    centre,
    centre_intercept,
    check_by_row,
    check_data,
    check_range,
    working_dtype,
)
from jaxmm._inputs.folds import check_column_groups, check_folds, check_grouped_folds, check_repeats
from jaxmm._inputs.labels import check_columns, check_rows
from jaxmm._records import limits
from jaxmm._records.options import Options
from jaxmm._records.request import Arguments, Centred, Controls, LossName, Model, Rule, Settings

_DEFAULTS: dict[str, Any] = dict.fromkeys(Arguments._fields) | {
    "folds": 5,
    "repeats": 1,
    "rule": "min",
}
_DEFAULTS |= {"standardize": True, "fit_intercept": True, "positive": False}
_UNPENALISED_EFFICIENCY = 0.85
_LARGEST_LIMIT = 2**27  # which leaves an int32 room for the sums of step counts


def as_keys(key: Any) -> Any:
    """Typed keys of any shape, or None."""
    dtype = getattr(key, "dtype", object)
    if key is None or jnp.issubdtype(dtype, jax.dtypes.prng_key):
        return key
    if dtype == np.uint32:
        data = key if isinstance(key, jax.Array) else jax.device_put(key)
        # A raw key does not name its generator: the default one, or else JAX's original.
        for generator in (None, "threefry2x32"):
            try:
                return jax.random.wrap_key_data(data, impl=generator)
            except TypeError:  # it has another generator's length
                continue
    raise ValueError(
        f"key must be a JAX random key, such as jax.random.key(0) for the seed 0, not {key!r}."
    )


def key_from_seed(seed: int) -> jax.Array:
    """`jax.random.key(seed)` for a seed below 2³², without the program that it would compile."""
    setting = jax.config.values.get
    if setting("jax_default_prng_impl") != "threefry2x32" or setting("jax_random_seed_offset"):
        forks.require_xla()
        return jax.random.key(seed)
    return as_keys(np.array([0, seed], np.uint32))


def check_key(key: Any) -> Any:
    """One typed key, or None."""
    typed = as_keys(key)
    require(
        key is None or not typed.shape, "key", "a single random key, such as jax.random.key(0)", key
    )
    return typed


def check_q(q: Any) -> float:
    return _constant(q, "q", "a positive number", lambda x: x > 0)


def check_power(power: Any) -> float:
    return _constant(power, "power", "a number of at least 0", lambda x: x >= 0)


def check_l1_ratio(l1_ratio: Any) -> float:
    return _constant(l1_ratio, "l1_ratio", "between 0 and 1", lambda x: 0 <= x <= 1)


def check_keep(keep: Any) -> float:
    return _constant(keep, "keep", "between 0.5 and 1", lambda x: 0.5 <= x <= 1)


def elastic_net(loss: LossName, ratio: float) -> Model:
    """At either end of `l1_ratio` it is a Lasso or a ridge."""
    return Model(loss, q=2 - ratio) if ratio in (0, 1) else Model(loss, mixed=True)


def _constant(x: Any, name: str, wanted: str, valid: Callable[[float], bool]) -> float:
    if is_traced(x):
        raise ValueError(
            f"{name} must be a plain Python number, so jax.jit, jax.vmap and jax.grad cannot vary"
            " it. Fix its value with functools.partial, or list it in the static_argnames of"
            " jax.jit."
        )
    array = on_host(as_numbers(x, name))
    require(array.ndim == 0 and math.isfinite(array) and valid(float(array)), name, wanted, x)
    return float(array)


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


def check_call(
    model: Model, given: dict[str, Any], constant: float | None = None
) -> tuple[Settings, Arguments]:
    """`given` has an estimator's arguments by name. One that it does not take has its default."""
    given = _DEFAULTS | given
    options, rule = Options() if given["options"] is None else given["options"], given["rule"]
    require(isinstance(options, Options), "options", "a jaxmm.Options", options)
    is_known = isinstance(rule, str) and rule in ("min", "1se", "bic")
    require(is_known, "rule", '"min", "1se" or "bic"', rule)
    repeats, folds, groups = check_repeats(given["repeats"]), given["folds"], given["groups"]
    flags = {x: check_flag(given[x], x) for x in ("standardize", "fit_intercept", "positive")}
    init = None if given["init"] is None else check_start(given["init"])
    _check_labels(given, init)

    X, y, mask = check_data(*(given[x] for x in ("X", "y", "mask", "sample_weight")))
    (n, p), dtype, rows = X.shape, working_dtype(X, y), None if is_traced(mask) else on_host(mask)
    for name, x in (("X", X), ("y", y)):
        if rows is not None and not is_traced(x):
            check_range(on_host(x), name, rows, dtype)
    fields: dict[str, Any] = dict.fromkeys(Arguments._fields) | {"mask": mask}
    fields["X"], fields["y"] = (centre(x, dtype, rows, flags["fit_intercept"]) for x in (X, y))
    fields |= {x: check_by_row(given[x], x, mask, dtype) for x in ("sample_weight", "noise")}
    if model.grouped:
        fields["column_groups"] = check_column_groups(given["column_groups"], p)
    fields |= _check_numbers(given, p, dtype)
    fields["init"] = init and _check_init(init, fields["X"], fields["y"])

    lam, n_folds = fields["lam"], 0
    if model.q is None:
        _check_determined(n if rows is None else int(rows.sum()), p + flags["fit_intercept"])
    elif _needs_folds(model, lam, fields["scale"], init):
        if groups is None:
            n_folds, fields["folds"] = check_folds(folds, repeats, n, rows)
        else:
            n_folds, fields["groups"] = check_grouped_folds(folds, groups, n, rows)
    _check_search(n_folds, repeats, int(options.n_lams), 0 if lam is None else lam.size)
    flags["batches"] = fields["folds"] is not None or fields["groups"] is not None

    fields["c1"] = default_c1(model, options, dtype) if fields["c1"] is None else fields["c1"]
    fields["constant"] = None if constant is None else np.array(constant, dtype)
    fields |= {"key": check_key(given["key"]), "controls": controls_for(options, dtype)}
    return settings_for(model, n_folds, repeats, rule, flags, options), Arguments(**fields)


def _check_labels(given: dict[str, Any], init: Any) -> None:
    by_row = {"X": rows_first(given["X"], -2)}
    by_row |= {name: given[name] for name in ("y", "mask", "sample_weight", "noise")}
    by_row |= {"folds": rows_first(folds := given["folds"], -1), "groups": given["groups"]}
    if is_list_of_containers(folds):
        by_row |= {f"folds[{i}]": x for i, x in enumerate(folds)}
    check_rows(by_row)
    by_column = {name: given[name] for name in ("X", "penalty_weights", "column_groups")}
    check_columns(**by_column, init=init and init[1])


def _check_numbers(given: dict[str, Any], p: int, dtype: np.dtype) -> dict[str, AnyArray]:
    positive: Any = [()], "a positive, finite number", lambda x: np.isfinite(x) & (x > 0)
    rules = {
        "lam": (
            [(), (-1,)],
            "a finite number of at least 0, or a vector of them",
            lambda x: np.isfinite(x) & (x >= 0),
        ),
        "penalty_weights": ([(p,)], f"{p} numbers of at least 0, one per column", lambda x: x >= 0),
        "scale": positive,
        "c1": positive,
    }
    wanted = (name for name in rules if given[name] is not None)
    return {name: _check_numeric(given[name], name, dtype, *rules[name]) for name in wanted}


def check_flag(x: Any, name: str) -> bool:
    wanted = "True or False (a plain Python value, even inside jax.jit)"
    require(isinstance(x, bool | np.bool_), name, wanted, x)
    return bool(x)


def _check_numeric(
    x: Any, name: str, dtype: np.dtype, shapes: list, wanted: str, valid: Callable
) -> AnyArray:
    array = as_numbers(x, name)
    if array.shape not in shapes and not ((-1,) in shapes and array.ndim == 1 and array.size):
        raise ValueError(f"{name} must be {wanted}, but has shape {array.shape}.")
    with np.errstate(over="ignore"):
        array = (
            array
            if array.dtype == dtype and not getattr(array, "weak_type", False)
            else array.astype(dtype)
        )
    if not is_traced(array):
        values = on_host(array).reshape(-1)
        for i in np.flatnonzero(~valid(values))[:1]:
            place = f"{name}[{i}]" if array.ndim else name
            raise ValueError(f"{name} must be {wanted}, but {place} is {values[i]}.")
    return array


def check_start(init: Any) -> tuple[Any, Any]:
    is_pair = isinstance(init, tuple | list) and len(init) == 2
    require(is_pair, "init", "a pair (intercept, coef)", init)
    return init[0], init[1]


def _check_init(init: Any, X: Centred, y: Centred) -> tuple[Any, Any]:
    p, dtype = X.values.shape[1], X.values.dtype
    traced = is_traced((init, X.origin, y.origin))
    wide = dtype if traced else np.dtype(np.float64)
    intercept, coef = (x if is_traced(x) else forks.device_get(x) for x in init)
    intercept = _check_numeric(
        intercept, "init's intercept", wide, [()], "a finite number", np.isfinite
    )
    coef = _check_numeric(coef, "init's coef", wide, [(p,)], f"{p} finite numbers", np.isfinite)
    intercept = centre_intercept(intercept, coef, X, y, wide)
    return intercept.astype(dtype), coef.astype(dtype)


def _check_determined(n: int, n_coefs: int) -> None:
    if n <= n_coefs:
        raise ValueError(
            f"A fit without a penalty needs more rows than coefficients, but X has {n} rows for"
            f" {n_coefs} coefficients. Add rows, or use a penalised estimator such as mm_lasso."
        )


def _check_search(n_folds: int, repeats: int, automatic: int, given: int) -> None:
    limits.check(given, limits.LAMS, "The length of lam")
    n_lams = max(automatic, given)
    name = f"The number of fits in {n_folds} folds, {repeats} repeat(s) and {n_lams} values of lam"
    limits.check(n_folds * repeats * n_lams, limits.CROSS_VALIDATED_FITS, name)


def _needs_folds(model: Model, lam: Any, scale: Any, init: Any) -> bool:
    """Whether anything is cross-validated: λ, or else the scale, the start or a pilot."""
    if lam is None or lam.ndim or model.adaptive:
        return True
    return not model.is_s_ridge and (init is None or (model.loss == "mm" and scale is None))
