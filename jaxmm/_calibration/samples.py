"""The samples of a calibration: the pretreated spectra, the usable rows and their weights."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxmm._calibration.columns import are_smooth, screen_columns
from jaxmm._calibration.constants import SCREENING
from jaxmm._core import scales
from jaxmm._core.arrays import (
    ByColumn,
    ByRow,
    Cells,
    Integer,
    RowMask,
    Scalar,
    counted,
    divide,
    epsilon,
    indicator,
    saturate,
    total,
)
from jaxmm._core.scales import count, low_median, reaching
from jaxmm._engine.constants import READING
from jaxmm._engine.driver import fit_with_data
from jaxmm._engine.standardize import Standardized
from jaxmm._records.request import Arguments, Centred, Settings
from jaxmm._records.status import Status
from jaxmm._results.fit import Fit
from jaxmm._spectra.channels import (
    Axis,
    Channels,
    Role,
    kept_columns,
    only_channels,
    treat,
    treated_columns,
)
from jaxmm._spectra.pretreatment import Pretreatment, deviations

# A standardised y this large is an outlier to any member, and its error still shows the prediction.
FAR = 1e6
_FEWEST_CHANNELS = 8  # with fewer, a table's row may be flat or smooth by chance


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Plan:
    """The static arguments. A new value needs a new program."""

    settings: Settings  # of the MM-Lassos
    pretreatments: tuple[Pretreatment, ...]  # with their windows spelt out
    axis: Axis | None = None  # if the labels say more than the order of the columns does

    @property
    def pretreats(self) -> bool:
        return self.pretreatments != (Pretreatment(),)


class Pile(NamedTuple):
    """Rows whose response is a limit of detection. Each pair has an infinite end, or two."""

    rows: RowMask
    readings: Float[Array, "2"]  # the range that the reference method reports, less y's origin
    measured: Float[Array, "2"]  # that of the other rows' standardised y


class Samples(NamedTuple):
    """The data, as all members see it."""

    spectra: Float[Array, "pretreatments n p"]  # arranged, less their centres, and stretched
    stretches: Float[Array, "pretreatments p"]
    centres: Float[Array, "pretreatments 3 p"]  # as sums of three terms
    y: ByRow  # standardised
    usable: RowMask  # neither masked, nor dead, nor absurd
    folds: Bool[Array, "folds n"]  # what each trains on; fold 0 holds out nothing
    channels: Channels
    spikes: Int[Array, "n"]  # the number of cells that were repaired
    spreads: ByRow  # each scan's standard deviation
    least_spread: Scalar  # of a live scan; 0 if the rows are not spectra
    first: Standardized  # the first pretreatment, as its MM-Lasso saw it
    sentinel_cutoff: Scalar
    fault: Integer
    pile: Pile  # its rows are predicted, but not fitted

    @property
    def held_out(self) -> Bool[Array, "folds n"]:
        return self.usable[None] & ~self.folds

    @property
    def counts(self) -> ByRow:
        """The user's weights, or 1, and 0 in the rows that are not usable or are piled up."""
        rows = self.usable & ~self.pile.rows
        return counted(rows, self.first.problem.counts).astype(self.y.dtype)


class Trust(NamedTuple):
    weights: ByRow  # robustness weights, for fitting
    votes: ByRow  # what a row's squared held-out error counts for, with the user's weights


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
    spreads = deviations(jnp, shapes, is_channel)[1][:, 0]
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


def prepare_samples(plan: Plan, arguments: Arguments) -> tuple[Samples, Fit, ByColumn]:
    """Screen, pretreat, and fit an MM-Lasso to the first pretreatment. It deals the folds, too.

    With the samples come that fit, and the centre of its spectra.
    """
    channels, X, spikes = screen_columns(arguments, plan.axis, plan.pretreats)
    arguments = arguments._replace(X=X)
    cutoff = sentinel_cutoff(arguments, channels)
    arguments = arguments._replace(controls=arguments.controls._replace(sentinel_cutoff=cutoff))
    rows, spreads, least_spread = screen_rows(arguments, channels)
    treated = [pretreat(pretreatment, channels, X) for pretreatment in plan.pretreatments]
    pilot, data, folds = fit_with_data(plan.settings, arguments._replace(X=treated[0], mask=rows))
    assert folds is not None
    fault = jnp.where(pilot.status >= int(Status.NONFINITE_DATA), pilot.status, 0)
    usable = rows & ~data.sentinels & (fault == 0)
    values, origins = jax.tree.map(lambda *xs: jnp.stack(xs), *treated)
    means = scales.mean(values.swapaxes(1, 2), usable[None, None]).swapaxes(1, 2)
    means = means.at[0, 0].set(data.units.x_centres)  # from which the domain is measured
    spectra = jnp.where(arguments.mask[None, :, None], saturate(values - means), 0)
    factors = stretches(channels, spectra, usable, plan.pretreats)
    samples = Samples(
        spectra=saturate(spectra * factors[:, None]),
        stretches=factors,
        centres=jnp.concatenate([origins, means], axis=1),
        y=jnp.where(usable, jnp.clip(data.problem.y, -FAR, FAR), 0),
        usable=usable,
        folds=folds[:, 0] & usable[None],
        channels=channels,
        spikes=jnp.sum(spikes, axis=1, dtype=jnp.int32),
        spreads=spreads,
        least_spread=least_spread,
        first=data,
        sentinel_cutoff=cutoff,
        fault=fault,
        pile=no_pile(data.problem.y),
    )
    return samples, pilot, means[0, 0]


def no_pile(y: ByRow) -> Pile:
    unbounded = jnp.array([-jnp.inf, jnp.inf], y.dtype)
    return Pile(jnp.zeros(y.shape, bool), unbounded, unbounded)
