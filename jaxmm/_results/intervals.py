"""How far a prediction may be off, from the errors on held-out rows. `xp` is NumPy or jax.numpy."""

import functools
from statistics import NormalDist
from typing import Any

from jax import Array

from jaxmm._core.arrays import repeat
from jaxmm._results.domain import Leverage

# Errors grow as this power of 1 + leverage. Theory says ½, but on real spectra that is too much.
_POWER = 0.25
# A flagged row counts if it misses by at most so many of the mean errors at its prediction.
_TAIL = 6
_FREEDOM = 1.5  # the rows' worth by which the fitted sizes flatter the errors
_STEPS, _LEAST = 40, 1e-3  # of the trend's fit, and its least value over the mean error
_EVIDENCE = 1.0  # the gain in log-likelihood, times 2, that chance would give a trend
_USUAL_SHARE, _HARMLESS = 0.99, 0.5  # of the leverages that are not too high, and one that never is
_NORMAL_SHAPE = 1.75  # of the gamma distribution that resembles |Z|


def margins(
    xp: Any,
    errors: Array,
    weights: Array,
    counted: Array,
    leverage: Leverage | None,
    new: tuple[Array, Array],
    level: float,
    round_up: bool = False,
) -> Array:
    """(..., m): the half-widths for rows whose predictions and leverages are `new`.

    Each held-out error is divided by the size that its leverage and its prediction lead one to
    expect, and a new row's size multiplies the quantile of the ratios (Lei et al., 2018). The rows
    that are `counted` count with their `weights`, and so do others that are not far for their size.
    A model from before format version 4 has no `leverage`, or NaN in a batch, and one width.
    """
    plain = xp.where(counted, weights, 0)
    constant = margin(xp, errors, plain, level, round_up)
    if leverage is None:
        return constant
    errors = errors / (1 + leverage.held_out) ** _POWER
    ratios = abs(errors) / _trends(xp, errors, plain, leverage.fitted, leverage.fitted)[1]
    weights = xp.where(counted | (ratios <= _TAIL * _mean(xp, ratios, plain)), weights, 0)
    own, theirs = _trends(xp, errors, weights, leverage.fitted, new[0])
    n = xp.sum((weights > 0).astype(errors.dtype), axis=-1, keepdims=True)
    unit = margin(xp, errors / own, weights, level, round_up) * (1 + _FREEDOM / n)
    return xp.where(
        xp.isnan(leverage.fitted[..., :1]), constant, unit * theirs * (1 + new[1]) ** _POWER
    )


def is_too_high(xp: Any, leverage: Leverage, new: Array, good: Array) -> Array:
    """(..., m): whether the leverages `new` are higher than those of nearly all `good` rows."""
    usual = margin(xp, leverage.held_out, good.astype(new.dtype), _USUAL_SHARE, round_up=True)
    return new > xp.maximum(usual, _HARMLESS)


def _trends(xp: Any, errors: Array, weights: Array, own: Array, new: Array) -> tuple[Array, Array]:
    """The relative size of the errors at their `own` predictions, and at `new` ones.

    It is a constant plus ramps that rise from the ends and from the mean of the predictions, so it
    is positive and convex. It is fitted to the errors' sizes by the multiplicative steps for a
    gamma likelihood (Févotte et al., 2009), and flattened by as much as may be chance.
    """
    used = weights > 0

    mean = functools.partial(_mean, xp, weights=weights)
    low, middle = xp.min(xp.where(used, own, xp.inf), axis=-1, keepdims=True), mean(own)
    high = xp.max(xp.where(used, own, -xp.inf), axis=-1, keepdims=True)

    def ramps(x: Array) -> Array:
        ends = (low, high), (high, low), (middle, high), (middle, low)
        rising = (xp.maximum(_ratio(xp, x - a, b - a), 0) for a, b in ends)
        return xp.stack([xp.ones_like(x), *rising])

    basis, sizes = ramps(xp.where(used, own, middle)), _ratio(xp, abs(errors), mean(abs(errors)))
    sizes = xp.where(used, sizes, 1)

    def curve(parts: Array, basis: Array) -> Array:
        return xp.sum(parts * basis, axis=0) + _LEAST

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        parts, turn = state
        fitted = curve(parts, basis)
        pulls = (
            (basis * (weights * x / fitted)[None]).sum(-1, keepdims=True)
            for x in (sizes / fitted, 1)
        )
        return parts * _ratio(xp, *pulls), turn + 1

    start = xp.full_like(basis[..., :1], 2 / len(basis)), xp.int32(0)
    parts = repeat(xp, lambda state: state[1] < _STEPS, step, start)[0]
    fitted, n = curve(parts, basis), xp.sum(used.astype(sizes.dtype), axis=-1, keepdims=True)
    gain = 2 * _NORMAL_SHAPE * n * mean(1 - xp.log(fitted) - sizes / fitted)
    power = xp.where(xp.any(parts > 0, axis=0), 1 - _EVIDENCE / xp.maximum(gain, _EVIDENCE), 0)
    return fitted**power, curve(parts, ramps(new)) ** power


def _mean(xp: Any, x: Array, weights: Array) -> Array:
    total = xp.sum(xp.where(weights > 0, weights * x, 0), axis=-1, keepdims=True)
    return _ratio(xp, total, xp.sum(weights, axis=-1, keepdims=True))


def _ratio(xp: Any, a: Array, b: Array) -> Array:
    return xp.where(b == 0, 0, a / xp.where(b == 0, 1, b))


def margin(xp: Any, errors: Array, weights: Array, level: float, round_up: bool = False) -> Array:
    """(..., 1): the size that a new error stays within, with probability `level`.

    A new row is as likely to take any rank among m others, so the error of rank i stands at the
    level i/(m + 1). Between the ranks the sizes are interpolated, or with `round_up` the next is
    taken, as in conformal prediction. Beyond the last they grow as a normal tail does.
    """
    used = weights > 0
    m = xp.sum(used.astype(errors.dtype), axis=-1, keepdims=True)
    order = xp.argsort(xp.where(used, abs(errors), xp.inf), axis=-1)
    sizes, weights = (
        xp.take_along_axis(xp.where(used, abs(x), 0), order, -1) for x in (errors, weights)
    )
    cumulative = xp.cumsum(weights, axis=-1)
    whole = cumulative[..., -1:]
    levels = cumulative / xp.where(whole > 0, whole, xp.nan) * m / (m + 1)
    below = levels < level
    low, low_level = (
        xp.max(xp.where(below, x, 0), axis=-1, keepdims=True) for x in (sizes, levels)
    )
    above = (weights > 0) & ~below
    high_level = xp.min(xp.where(above, levels, 1), axis=-1, keepdims=True)
    largest = xp.max(sizes, axis=-1, keepdims=True)
    high = xp.min(xp.where(above, sizes, largest), axis=-1, keepdims=True)
    between = low + (high - low) * (level - low_level) / (high_level - low_level)
    between = high if round_up else between
    stretch = NormalDist().inv_cdf((1 + level) / 2) / _normal_size(
        xp, xp.maximum(m, 1) / (xp.maximum(m, 1) + 1)
    )
    beyond = largest * xp.maximum(stretch, 1)
    return xp.where(
        whole > 0, xp.where(xp.any(above, axis=-1, keepdims=True), between, beyond), xp.nan
    )


def _normal_size(xp: Any, level: Array) -> Array:
    """The quantile of |Z|, to within 0.2%, by Winitzki's approximation of the error function."""
    log = xp.log(1 - level**2) / 0.147
    middle = 2 / (xp.pi * 0.147) + 0.147 * log / 2
    return xp.sqrt(2 * (xp.sqrt(middle**2 - log) - middle))


def check_level(level: float) -> None:
    try:
        valid = bool(0 < level < 1)
    except (TypeError, ValueError):  # text, several numbers, or a traced one
        valid = False
    if not valid:
        raise ValueError(
            f"level must lie between 0 and 1, such as 0.95, but is {level!r}. It must be a single"
            " number, and inside jax.jit a plain Python one."
        )


def error_weights(
    xp: Any, errors: Any, mask: Any, outliers: Any, scale: Any, weights: Any
) -> tuple[Any, Any]:
    """What each of the held-out `errors` may count for, and those that are no gross outliers.

    Flagging also cuts off the tail of the good rows' errors, so a near miss counts.
    """
    weights = xp.where(mask, xp.ones_like(errors) if weights is None else weights, 0)
    return weights, mask & (~outliers | (abs(errors) <= _TAIL * scale[..., None]))
