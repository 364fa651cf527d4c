"""The whole of a calibration, as pure functions of arrays. docs/method.md explains each stage."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmm._calibration.columns import screen_columns
from jaxmm._calibration.constants import STACKING
from jaxmm._calibration.members.lasso import as_member, fit_lassos
from jaxmm._calibration.members.ridge import fit_ridges
from jaxmm._calibration.minority import find_pile, no_pile, readmit
from jaxmm._calibration.samples import (
    FAR,
    UNFITTED,
    Members,
    Samples,
    Trust,
    inflations,
    pretreat,
    roster,
    screen_rows,
    sentinel_cutoff,
    stretches,
    with_members,
)
from jaxmm._calibration.stack import find_shares, stack_members
from jaxmm._calibration.trust import weigh_rows
from jaxmm._core import scales
from jaxmm._core.arrays import dot, either, in_turn_on_cpu, saturate
from jaxmm._core.derivatives import refuse_derivative
from jaxmm._engine import driver
from jaxmm._records.ensemble import Ensemble, Plan
from jaxmm._records.request import Arguments
from jaxmm._records.status import Status


class State(NamedTuple):
    samples: Samples
    members: Members
    used: Trust  # by the ridges
    latest: Trust  # by the errors of all members so far


def begin(plan: Plan, arguments: Arguments, _: None) -> State:
    """Screen, pretreat, and fit an MM-Lasso to the first pretreatment. It deals the folds, too."""
    channels, X, spikes = screen_columns(plan, arguments)
    arguments = arguments._replace(X=X)
    cutoff = sentinel_cutoff(arguments, channels)
    arguments = arguments._replace(controls=arguments.controls._replace(sentinel_cutoff=cutoff))
    rows, spreads, least_spread = screen_rows(arguments, channels)
    treated = [pretreat(pretreatment, channels, X) for pretreatment in plan.pretreatments]
    pilot, data, folds = driver.work(plan.settings, arguments._replace(X=treated[0], mask=rows))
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
    member = as_member(pilot, jnp.int32(0), means[0, 0], samples)
    member = member._replace(
        coef=member.coef / factors[0], column_scales=member.column_scales * factors[0]
    )
    # An exact fit may only have found that most of y is one value, so it rejects no row yet.
    errors = jnp.where(pilot.status == int(Status.EXACT_FIT), 0, member.errors)
    trust = weigh_rows(errors, member.inflation, samples, arguments.controls)
    trust = readmit(trust, errors, samples, arguments.controls)
    is_piled, pile, errors = find_pile(samples, trust, arguments.y.values)
    samples = samples._replace(pile=pile)
    trust = either(
        is_piled, weigh_rows(errors, member.inflation, samples, arguments.controls), trust
    )
    count = len(roster(plan).names)
    members = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), member)
    status = jnp.full(count, UNFITTED, jnp.int32).at[0].set(member.status)
    return State(samples, members._replace(status=status), trust, trust)


def add_ridges(plan: Plan, arguments: Arguments, given: State) -> State:
    """Fit the ridges and weigh the rows in turn, until the weights have settled."""
    samples, ridges = given.samples, roster(plan).ridges

    def refit(state: tuple[Any, ...]) -> tuple[Any, ...]:
        members, _, trust, turn = state
        members = with_members(members, ridges, fit_ridges(samples, trust))
        return members, trust, _judge(plan, arguments, samples, members, trust), turn + 1

    def is_moving(state: tuple[Any, ...]) -> Array:
        members, old, new, turn = state
        moved = jnp.max(jnp.abs(new.weights - old.weights)) > STACKING.settled
        return (turn < STACKING.most_rounds) & (moved | (members.status[ridges][0] == UNFITTED))

    start: tuple[Any, ...] = *given[1:], jnp.int32(0)
    return State(samples, *lax.while_loop(is_moving, refit, start)[:-1])


def add_lassos(plan: Plan, arguments: Arguments, given: State) -> State:
    """Add the other MM-Lassos. They can reject a bad row that the ridges have let in."""
    (samples, members, used, latest), lassos = given, roster(plan).lassos
    if lassos.start == lassos.stop:
        return given
    found = fit_lassos(plan, arguments, samples, members, latest)
    members = with_members(members, lassos, found)
    return State(samples, members, used, _judge(plan, arguments, samples, members, latest))


def finish(plan: Plan, arguments: Arguments, given: State) -> Ensemble:
    return stack_members(plan, arguments, given.samples, given.members, given.used)


def _judge(
    plan: Plan, arguments: Arguments, samples: Samples, members: Members, trust: Trust
) -> Trust:
    shares = find_shares(members, samples, trust)[0]
    errors, inflation = dot(shares, members.errors), dot(shares, inflations(plan, members))
    return weigh_rows(errors, inflation, samples, arguments.controls)


# Each takes the result of the one before. An eager call runs them singly, and shows its progress.
STAGES: tuple[Callable[..., Any], ...] = begin, add_ridges, add_lassos, add_ridges, finish


def ensemble(plan: Plan, arguments: Arguments) -> Ensemble:
    def in_order(arguments: Arguments) -> Ensemble:
        result: Any = None
        for stage in STAGES:
            result = stage(plan, arguments, result)
        return result

    arguments = refuse_derivative(
        arguments,
        "calibrate has no derivative, because it chooses its models by cross-validation. If you"
        " need one, use an estimator such as mm_lasso with one number as `lam`.",
    )
    return in_turn_on_cpu(in_order)(arguments)
