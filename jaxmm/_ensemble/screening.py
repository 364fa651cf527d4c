"""The pretreated spectra, and the scans that no member should see."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxmm._core import scales, spectra
from jaxmm._core.arrays import divide, epsilon, indicator, total
from jaxmm._core.quantiles import count, low_median, reaching
from jaxmm._core.shapes import Cells, RowMask, Scalar
from jaxmm._engine.standardize.constants import READING
from jaxmm._ensemble.constants import SCREENING
from jaxmm._ensemble.roles import are_smooth
from jaxmm._records.centred import Centred
from jaxmm._records.channels import (
    Channels,
    Role,
    kept_columns,
    only_channels,
    treat,
    treated_columns,
)
from jaxmm._records.pretreatment import Pretreatment
from jaxmm._records.request import Arguments

_FEWEST_CHANNELS = 8  # with fewer, a table's row may be flat or smooth by chance


def pretreat(pretreatment: Pretreatment, channels: Channels, X: Centred) -> Centred:
    """What the members of `pretreatment` see of the arranged X."""
    kept = kept_columns(channels, pretreatment)[None]
    if pretreatment == Pretreatment():
        return Centred(*(jnp.where(kept, x, 0) for x in X))
    shapes, level = _without_level(channels, X)
    keeps_level = not (pretreatment.snv or pretreatment.derivative)
    level = jnp.where(treated_columns(channels, pretreatment) & keeps_level, level, 0)
    own = treat(jnp, channels, pretreatment, shapes), jnp.stack([level, 0 * level])
    return Centred(*(jnp.where(kept, *pair) for pair in zip(X, own, strict=True)))


def stretches(
    channels: Channels, centred: Array, rows: RowMask, treated: bool
) -> Float[Array, "pretreatments p"]:
    """Factors that give the covariates together the variance of the channels together.

    A ridge would otherwise see little but a covariate in a large unit, or nothing of it. For the
    same reason the columns of a table without pretreatments all get one size.
    """
    sizes = scales.mean(jnp.abs(centred).swapaxes(1, 2), rows[None, None])[..., 0]
    is_covariate = (channels.roles == int(Role.COVARIATE))[None]
    own = jnp.where((channels.roles == int(Role.CHANNEL))[None], sizes, 0)
    largest = jnp.max(own, axis=1, keepdims=True)
    share = divide(total(divide(own, largest) ** 2), total(indicator(is_covariate, sizes)))
    factors = divide(largest * jnp.sqrt(share), sizes)
    if not treated:
        is_table = ~jnp.any(jnp.isfinite(channels.despiker.limits))
        factors = jnp.where(is_table, divide(1.0, sizes), factors)
        is_covariate |= is_table
    return jnp.where(is_covariate & (factors > 0), factors, 1)


def sentinel_cutoff(arguments: Arguments, channels: Channels) -> Scalar:
    """The user's, raised if both the spectra and y span decades, as a dilution series does."""
    X, rows = pretreat(Pretreatment(), channels, arguments.X).values, arguments.mask
    both = jnp.column_stack([X, arguments.y.values])
    both = jnp.abs(both - low_median(both, rows[:, None], axis=0))
    sizes = jnp.stack([jnp.max(both[:, :-1], axis=1), both[:, -1]])
    n = count(rows[None]).astype(X.dtype)
    span = jnp.min(divide(*(reaching(sizes, rows[None], share * n) for share in (0.9, 0.5))))
    return arguments.controls.sentinel_cutoff * jnp.fmax(span / SCREENING.usual_span, 1)


def screen_rows(arguments: Arguments, channels: Channels) -> tuple[RowMask, Array, Scalar]:
    """The rows that are neither dead nor absurd, their spreads, and the least of a live scan.

    A flat scan is a blank, and not dead, if its y is near 0 or beyond that of every other row.
    A row with a NaN passes, so that it is reported as a fault.
    """
    X, rows, is_channel = arguments.X, arguments.mask, channels.roles == int(Role.CHANNEL)
    sizes = jnp.max(jnp.abs(pretreat(Pretreatment(), channels, X).values), axis=1)
    # Nearer cells may be peaks, which the MM-Lasso tells from sentinels.
    cutoff = READING.absurd * arguments.controls.sentinel_cutoff
    limit = cutoff * low_median(sizes, rows & (sizes > 0))
    rows &= ~((sizes > limit) & jnp.isfinite(sizes))
    shapes = _without_level(channels, X)[0]
    spreads = spectra.deviations(jnp, shapes, is_channel)[1][:, 0]
    if X.values.shape[1] < _FEWEST_CHANNELS:
        return rows, spreads, jnp.zeros((), sizes.dtype)
    least = SCREENING.flat * low_median(spreads, rows)[0]
    least = jnp.where(are_smooth(shapes, rows, is_channel), least, 0)
    live, y = rows & ~(spreads < least), arguments.y.values
    amounts = jnp.abs(y + jnp.sum(arguments.y.origin))
    usual = reaching(amounts, live, 0.75 * count(live).astype(y.dtype))
    low, high = jnp.min(y, where=live, initial=jnp.inf), jnp.max(y, where=live, initial=-jnp.inf)
    is_blank = (amounts <= SCREENING.blank * usual) | (y < low) | (y > high)
    return live | (rows & is_blank), spreads, least


def _without_level(channels: Channels, X: Centred) -> tuple[Cells, Float[Array, ""]]:
    """The channels less one number, so that a large offset costs the shapes no digits."""
    values, origin = (only_channels(jnp, channels, x) for x in X)
    level = origin[0, 0]
    centre = ((origin[0] - level) + origin[1])[None]
    shapes = values + centre
    # A flat scan comes back from the centring as rounding error, which SNV would blow up.
    rounding = 4 * epsilon(shapes) * jnp.max(jnp.abs(values) + jnp.abs(centre), axis=1)
    is_flat = jnp.max(jnp.abs(shapes - shapes[:, :1]), axis=1) < rounding
    return jnp.where(is_flat[:, None], shapes[:, :1], shapes), level
