"""The checks on values that a traced call cannot raise on."""

import jax.numpy as jnp
from jax import Array

from jaxmm._core.arrays import Flag, Integer
from jaxmm._core.rows import group_sizes, leaders_by_value, leading
from jaxmm._engine.problem import first_status
from jaxmm._records.request import LEAST_TRAINING_ROWS, Arguments, Settings, may_leave_too_few
from jaxmm._records.status import Status


def find_fault(settings: Settings, arguments: Arguments) -> Integer:
    """The `Status` of arguments that cannot be fitted, or 0."""
    X, y, mask = arguments.X.values, arguments.y.values, arguments.mask
    finite = jnp.all(jnp.isfinite(X), axis=1) & jnp.isfinite(y)
    valid = [jnp.isfinite(x) & (x > 0) for x in (arguments.scale, arguments.c1) if x is not None]
    valid += [jnp.isfinite(x) for x in arguments.init or ()]
    if arguments.lam is not None:
        valid.append(jnp.isfinite(arguments.lam) & (arguments.lam >= 0))
    if arguments.penalty_weights is not None:
        valid.append(arguments.penalty_weights >= 0)
    by_row = arguments.sample_weight, arguments.noise
    valid += [~mask | (jnp.isfinite(x) & (x > 0)) for x in by_row if x is not None]

    n, n_folds = jnp.sum(mask, dtype=jnp.int32), settings.n_folds
    if arguments.folds is not None:
        labels, kept = jnp.atleast_2d(arguments.folds), mask[None]  # one split a repeat
        valid.append(~kept | ((labels >= 0) & (labels < n_folds)))
        members = (labels[None] == jnp.arange(n_folds, dtype=jnp.int32)[:, None, None]) & kept[None]
        too_few = n - jnp.max(jnp.sum(members, axis=-1, dtype=jnp.int32)) < LEAST_TRAINING_ROWS
    elif arguments.groups is not None:
        leaders = leaders_by_value(arguments.groups, mask)
        n_groups = jnp.sum(leading(leaders, mask), dtype=jnp.int32)
        smallest = jnp.min(jnp.where(mask, group_sizes(leaders, mask), n))
        too_few = may_leave_too_few(n_groups, smallest, n_folds)
    elif n_folds:
        too_few = (n < n_folds) | may_leave_too_few(n, 1, n_folds)
    else:
        too_few = n <= (X.shape[1] + settings.fit_intercept if settings.model.q is None else 0)
    return first_status(
        (jnp.any(mask & ~finite), Status.NONFINITE_DATA),
        *((~jnp.all(x), Status.INVALID_ARGUMENT) for x in valid),
        (too_few, Status.TOO_FEW_ROWS),
    )


def with_sentinels(fault: Integer, swamped: Flag) -> Integer:
    return jnp.where((fault == 0) & swamped, jnp.int32(Status.TOO_MANY_SENTINELS), fault)


def defuse(arguments: Arguments, fault: Integer) -> Arguments:
    """Swap a faulty data set for a trivial one, so that it cannot keep its batch iterating."""

    def harmless(x: Array | None, value: float) -> Array | None:
        return None if x is None else jnp.where(fault == 0, x, value)

    y, init = arguments.y, arguments.init
    return arguments._replace(
        y=y._replace(values=harmless(y.values, 0)),
        sample_weight=harmless(arguments.sample_weight, 1),
        noise=harmless(arguments.noise, 1),
        lam=harmless(arguments.lam, 1),
        scale=harmless(arguments.scale, 1),
        c1=harmless(arguments.c1, 1),
        init=None
        if init is None
        else (jnp.where(fault == 0, init[0], 0), jnp.where(fault == 0, init[1], 0)),
        penalty_weights=harmless(arguments.penalty_weights, 1),
    )
