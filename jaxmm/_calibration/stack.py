"""The stack: each member's share, the errors of their mean, and the result in the user's units."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxmm._calibration.constants import STACKING
from jaxmm._calibration.members import learn_curves, member_names, roster
from jaxmm._calibration.members.kind import UNFITTED, Members
from jaxmm._calibration.model import Calibration
from jaxmm._calibration.samples import FAR, Plan, Samples, Trust
from jaxmm._calibration.trust import expected_errors, is_wild, relative, remoteness
from jaxmm._core import scales
from jaxmm._core.arrays import (
    ByRow,
    Flag,
    Integer,
    RowMask,
    divide,
    dot,
    epsilon,
    indicator,
    pick,
    saturate,
    total,
)
from jaxmm._engine.constants import REPORTING
from jaxmm._engine.doubts import are_dependent, is_weak
from jaxmm._engine.problem import first_status, flag
from jaxmm._engine.uncertainty import measure_domain
from jaxmm._records.request import Arguments, Controls, Settings
from jaxmm._records.status import Doubt, Status
from jaxmm._results.domain import Domain, RidgeLeverage
from jaxmm._results.fit import Anchor, Fit, Path
from jaxmm._results.result import take, void_if_faulty

_STEPS = 500
_LEAST_RIDGE = 1e-3  # which bounds the condition number, so that the steps suffice
_LEAST_SHARE = 0.005
_FEW_ROWS = 6.0  # so few span about a third of the range that many would
_MOST_EXCUSED = 2.0  # times the usual error, by a row's leverage, before it is flagged


def find_shares(members: Members, samples: Samples, trust: Trust) -> Float[Array, "folds members"]:
    """Breiman's stacked regression (1996), from the held-out errors of each fold's training rows.

    With G the weighted products of the errors, the shares a ≥ 0 have the sum 1 and minimise
    aᵀ(G + r diag G)a. The ridge r spreads them over members that are about equally good.
    """
    votes = jnp.where(samples.folds, trust.votes[None], 0)
    errors = members.errors[None] * jnp.sqrt(votes)[:, None]
    gram = jnp.einsum("fin,fjn->fij", errors, errors, precision="highest")
    sizes = jnp.sqrt(total(jnp.square(errors))[..., 0] + epsilon(errors) ** 2)
    ridge = jnp.maximum(STACKING.prior_rows / jnp.maximum(total(votes), 1), _LEAST_RIDGE)
    merits = jnp.where(members.status[None] < int(Status.NONFINITE_DATA), 1 / sizes, 0)
    merits /= jnp.max(merits, axis=1, keepdims=True)
    merits = jnp.where(STACKING.outclassed * merits > 1, merits, 0)
    shares = merits * _least_squares(gram / sizes[:, None] / sizes[..., None], ridge, merits)
    shares = jnp.where(shares >= _LEAST_SHARE * jnp.max(shares, axis=1, keepdims=True), shares, 0)
    return shares / total(shares)


def inflations(members: Members) -> Float[Array, "members n"]:
    """One that has none of its own takes those of the first on its pretreatment that has."""
    has_own = jnp.any(members.inflation != 0, axis=1)
    lenders = has_own[None] & (members.choice[None] == members.choice[:, None])
    borrowed = pick(members.inflation, lax.argmax(lenders, 1, jnp.int32))
    return jnp.where(has_own[:, None], members.inflation, borrowed)


def vouched_for(members: Members, fitted: Array, samples: Samples, trust: Trust) -> Members:
    """Take out any member whose `fitted` values (members, n) are far worse than its folds' own."""
    residuals = samples.y[None] - members.level[:, None] - fitted
    own, held_out = (
        scales.mean(jnp.abs(x), trust.votes[None])[:, 0] for x in (residuals, members.errors)
    )
    agrees = own <= STACKING.disowned * held_out + samples.first.problem.floor
    return members._replace(status=jnp.where(agrees | ~jnp.any(agrees), members.status, UNFITTED))


def _least_squares(gram: Array, ridge: Array, target: Array) -> Array:
    """The x ≥ 0 that minimises ½xᵀ(gram + ridge)x − targetᵀx, by Nesterov's projected gradient."""
    largest = gram.shape[-1] + ridge  # no eigenvalue exceeds the trace
    momentum = (jnp.sqrt(largest) - jnp.sqrt(ridge)) / (jnp.sqrt(largest) + jnp.sqrt(ridge))

    def step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        x, ahead = state
        slope = total(gram * ahead[:, None])[..., 0] + ridge * ahead - target
        new = jnp.maximum(ahead - slope / largest, 0)
        return new, new + momentum * (new - x)

    return lax.fori_loop(0, _STEPS, step, (jnp.zeros_like(target),) * 2)[0]


def stack_members(
    plan: Plan,
    arguments: Arguments,
    samples: Samples,
    members: Members,
    trust: Trust,
) -> Calibration:
    """Share the prediction among the members, flag the rows, and restore the user's units."""
    chosen = members.choice[None] == jnp.arange(len(samples.spectra), dtype=jnp.int32)[:, None]
    products = jnp.einsum("knp,mp->kmn", samples.spectra, members.coef, precision="highest")
    fitted = jnp.sum(jnp.where(chosen[..., None], products, 0), axis=0)
    if curves := learn_curves(plan, samples, members):
        fitted += curves.of(jnp, samples.spectra, member_names(plan), members.choice)
    by_fold = find_shares(vouched_for(members, fitted, samples, trust), samples, trust)
    shares, unit = by_fold[0], samples.first.units.y_scale
    # A row is predicted with the shares that the other folds chose, so that they flatter nothing.
    errors = jnp.sum(jnp.where(samples.held_out, dot(by_fold, members.errors), 0), axis=0)
    inflation = inflations(members)
    good = _good_rows(errors, dot(shares, inflation), samples, arguments.controls)
    fits = _as_fits(members, fitted, good, arguments, samples)
    residuals = _finite(dot(shares, fits.residuals))
    held_out = _in_units_of_y(errors, residuals, samples)
    residuals, held_out = (_as_read(x, arguments, samples) for x in (residuals, held_out))
    scale = _rms(errors, good, samples)
    # SNV may have tamed a spectrum that is wild in the first pretreatment, where the domain lies.
    ordinary = good & ~is_wild(errors, relative(inflation[0], samples), samples)
    result = Calibration(
        scale=scale * unit,
        residuals=residuals,
        held_out_residuals=held_out,
        weights=trust.weights,
        outliers=arguments.mask & ~good,
        mask=arguments.mask,
        status=_status(fits, shares, scale <= samples.first.problem.floor),
        doubts=_doubts(errors, good, plan.settings, arguments, samples),
        sample_weight=None
        if arguments.sample_weight is None
        else jnp.where(arguments.mask, arguments.sample_weight, 0),
        importance=samples.channels.restored(jnp, _importance(members, shares, good, samples)),
        shares=shares,
        choices=members.choice,
        fits=fits,
        domain=_domain(ordinary, samples),
        # Once a blank has been borne out, a flat scan is no longer taken for dead.
        least_spread=jnp.min(samples.spreads / 2, where=good, initial=samples.least_spread),
        channels=samples.channels,
        spikes=samples.spikes,
        censored=samples.pile.rows,
        readings=samples.pile.readings,
        pretreatments=plan.pretreatments,
        estimators=member_names(plan),
        curves=curves,
        leverage=_leverage(plan, members, errors, samples, trust),
    )
    return void_if_faulty(result, samples.fault)


def _domain(rows: RowMask, samples: Samples) -> Domain:
    """In the user's order of columns, and widened for what a few rows cannot have shown."""
    domain = measure_domain(samples.first, rows, samples.centres[0])
    unseen = jnp.square(_FEW_ROWS / jnp.maximum(jnp.sum(indicator(rows, domain.low)), 1))
    margin = unseen * (domain.high - domain.low)
    by_column = domain.low - margin, domain.high + margin, domain.per_unit, domain.axes
    restored = (samples.channels.restored(jnp, x) for x in by_column)
    return Domain(*restored, domain.offsets, domain.gains, (1 + unseen) * domain.limits)  # type: ignore[call-arg]


def _leverage(
    plan: Plan, members: Members, errors: ByRow, samples: Samples, trust: Trust
) -> RidgeLeverage | None:
    units = samples.first.units
    fitted = jnp.where(samples.usable, units.y_centre + units.y_scale * (samples.y - errors), 0)
    offers = (
        kind.leverage(samples, trust, take(members, places), saturate(fitted))
        for kind, places in roster(plan)
    )
    return next(filter(None, offers), None)


def _good_rows(errors: ByRow, inflation: ByRow, samples: Samples, controls: Controls) -> RowMask:
    inflation, (low, high) = relative(inflation, samples), samples.pile.measured
    excused = jnp.minimum(inflation, _MOST_EXCUSED * remoteness(errors, samples))
    limit = controls.outlier_cutoff * excused * expected_errors(errors, excused, samples, controls)
    # A piled row errs only by as much as it is predicted to lie amid the measured ones.
    predicted = samples.y - errors
    amid = jnp.maximum(jnp.minimum(predicted - low, high - predicted), 0)
    sizes = jnp.where(samples.pile.rows, amid, jnp.abs(errors))
    return samples.usable & (sizes <= limit) & ~is_wild(errors, inflation, samples)


def _as_read(residuals: ByRow, arguments: Arguments, samples: Samples) -> ByRow:
    """From predictions that, like the reference method, do not go beyond a limit of detection."""
    y, (low, high) = arguments.y.values, samples.pile.readings
    return jnp.where(arguments.mask, jnp.clip(residuals, y - high, y - low), 0)


def _rms(errors: Array, good: RowMask, samples: Samples) -> Array:
    counts = jnp.broadcast_to(jnp.where(good, samples.counts, 0), errors.shape)
    return jnp.sqrt(scales.mean(jnp.square(errors), counts))[..., 0]


def _finite(residuals: Array) -> Array:
    return jnp.nan_to_num(residuals, nan=float(jnp.finfo(residuals.dtype).max))


def _in_units_of_y(errors: Array, residuals: Array, samples: Samples) -> Array:
    """No member was fitted to a row that is not usable, so its residual is a held-out one."""
    own = jnp.broadcast_to(samples.usable & (jnp.abs(samples.y) < FAR), errors.shape)
    return jnp.where(own, errors * samples.first.units.y_scale, residuals)


def _as_fits(
    members: Members, fitted: Array, good: RowMask, arguments: Arguments, samples: Samples
) -> Fit:
    units, y, mask = samples.first.units, arguments.y, arguments.mask

    def as_fit(member: Members, coef: Array, fitted: ByRow) -> Fit:
        centre, stretch = (pick(x, member.choice) for x in (samples.centres, samples.stretches))
        coef, scales, centre = (
            samples.channels.restored(jnp, x)
            for x in (coef * stretch, member.column_scales / stretch, centre)
        )
        level = member.level * units.y_scale + units.y_centre
        shift = dot(coef, centre[0]) + dot(coef, centre[1] + centre[2])
        intercept = (y.origin[0] - shift) + (y.origin[1] + level)
        residuals = jnp.where(mask, _finite(y.values - level - fitted), 0)
        return Fit(
            coef=coef,
            intercept=intercept,
            scale=_rms(member.errors, good, samples) * units.y_scale,
            lam=member.lam,
            residuals=residuals,
            weights=member.weights,
            outliers=mask & ~good,
            mask=mask,
            status=member.status,
            n_iter=member.n_iter,
            path=Path(member.lam[None], coef[None], intercept[None], None, None),
            column_scales=scales,
            anchor=Anchor(centre, jnp.append(y.origin, level)),
            c1=None,
            standard_errors=None,
            intercept_error=None,
            pilot=None,
            estimator="member",
            doubts=jnp.int32(0),
            held_out_residuals=_in_units_of_y(member.errors, residuals, samples),
        )

    return jax.vmap(as_fit)(members, members.coef * units.y_scale, fitted * units.y_scale)


def _importance(members: Members, shares: Array, good: RowMask, samples: Samples) -> Array:
    """Each channel's part in Σ share · |coefficient| · (mean deviation of the channel)."""
    spectra = samples.spectra.swapaxes(1, 2)
    counts = jnp.where(good, samples.counts, 0)[None, None]
    spreads = scales.mean(jnp.abs(spectra - scales.mean(spectra, counts)), counts)[..., 0]
    terms = jnp.abs(members.coef) * pick(spreads, members.choice)
    # Each member's terms have the sum 1, or those that cancel most would count most.
    importance = dot(shares, divide(terms, total(terms)))
    return divide(importance, total(importance))


def _status(fits: Fit, shares: Array, exact: Flag) -> Integer:
    unfinished = Status.NOT_CONVERGED, Status.SEARCH_NOT_CONVERGED
    return first_status(
        (~jnp.all(jnp.isfinite(fits.intercept)), Status.OUT_OF_RANGE),
        (exact, Status.EXACT_FIT),
        *((jnp.any((shares > 0) & (fits.status == int(code))), code) for code in unfinished),
    )


def _doubts(
    errors: ByRow, good: RowMask, settings: Settings, arguments: Arguments, samples: Samples
) -> Integer:
    data, counts = samples.first, samples.counts
    problem, equation = data.problem, arguments.controls.m_scale
    scale = jnp.maximum(scales.m_scale(errors, counts, *equation)[0], problem.floor)
    flagged = scales.mean(indicator(~good, errors), problem.counted(arguments.mask))[0]
    doubts = flag(Doubt.MANY_OUTLIERS, flagged > REPORTING.many_outliers)
    doubts |= flag(Doubt.BAD_CELLS, data.spiked)
    null = _rms(samples.y - scales.mean(samples.y, jnp.where(good, counts, 0)), good, samples)
    weak = is_weak(_rms(errors, good, samples), null, problem.n_rows)
    doubts |= flag(Doubt.WEAK_FIT, weak)
    if not settings.batches:
        dependent = are_dependent(problem, data.basis, errors / scale, good, data.copies.leaders)
        doubts |= flag(Doubt.DEPENDENT_ROWS, dependent)
    return doubts
