"""The whole of a calibration, as pure functions of arrays. docs/method.md explains each stage.

begin        the samples, the first MM-Lasso, and from its errors the rows' first weights
settle       the members that follow the weights, and the weights, in turn
add_members  the members that are fitted only once
settle       again, since those may have rejected more rows
finish       the shares, and the `Calibration`
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmm._calibration.constants import STACKING
from jaxmm._calibration.members import member_names, roster
from jaxmm._calibration.members.kind import UNFITTED, Kind, Members
from jaxmm._calibration.members.lasso import as_member
from jaxmm._calibration.model import Calibration
from jaxmm._calibration.samples import Plan, Samples, Trust, prepare_samples
from jaxmm._calibration.stack import find_shares, inflations, stack_members
from jaxmm._calibration.trust import find_pile, readmit, weigh_rows
from jaxmm._core.arrays import dot, either
from jaxmm._records.request import Arguments
from jaxmm._records.status import Status


class State(NamedTuple):
    samples: Samples
    members: Members
    used: Trust  # by the members that follow the weights
    latest: Trust  # by the errors of all members so far


def begin(plan: Plan, arguments: Arguments) -> State:
    samples, pilot, centre = prepare_samples(plan, arguments)
    member, stretch = as_member(pilot, jnp.int32(0), centre, samples), samples.stretches[0]
    member = member._replace(
        coef=member.coef / stretch, column_scales=member.column_scales * stretch
    )
    # An exact fit may only have found that most of y is one value, so it rejects no row yet.
    errors = jnp.where(pilot.status == int(Status.EXACT_FIT), 0, member.errors)
    controls, uninflated = arguments.controls, jnp.ones_like(errors)
    trust = readmit(weigh_rows(errors, uninflated, samples, controls), errors, samples, controls)
    is_piled, pile, errors = find_pile(samples, trust, arguments.y.values)
    samples = samples._replace(pile=pile)
    trust = either(is_piled, weigh_rows(errors, uninflated, samples, controls), trust)
    # Every member has its place from the start, so that both calls of `settle` share a program.
    count = len(member_names(plan))
    members = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), member)
    status = jnp.full(count, UNFITTED, jnp.int32).at[0].set(member.status)
    return State(samples, members._replace(status=status), trust, trust)


def settle(plan: Plan, arguments: Arguments, given: State) -> State:
    kinds = [(kind, places) for kind, places in roster(plan) if kind.refitted]

    def refit(carried: tuple[Any, ...]) -> tuple[Any, ...]:
        members, _, trust, turn = carried
        members, latest = _fit(kinds, plan, arguments, given.samples, members, trust)
        return members, trust, latest, turn + 1

    def is_moving(carried: tuple[Any, ...]) -> Array:
        members, old, new, turn = carried
        moved = jnp.max(jnp.abs(new.weights - old.weights)) > STACKING.settled
        unfitted = members.status[kinds[0][1].start] == UNFITTED
        return (turn < STACKING.most_rounds) & (moved | unfitted)

    start: tuple[Any, ...] = *given[1:], jnp.int32(0)
    return State(given.samples, *lax.while_loop(is_moving, refit, start)[:-1])


def add_members(plan: Plan, arguments: Arguments, given: State) -> State:
    if not (kinds := [(kind, places) for kind, places in roster(plan) if not kind.refitted]):
        return given
    members, latest = _fit(kinds, plan, arguments, given.samples, given.members, given.latest)
    return given._replace(members=members, latest=latest)


def finish(plan: Plan, arguments: Arguments, given: State) -> Calibration:
    return stack_members(plan, arguments, given.samples, given.members, given.used)


def _fit(
    kinds: list[tuple[Kind, slice]],
    plan: Plan,
    arguments: Arguments,
    samples: Samples,
    members: Members,
    trust: Trust,
) -> tuple[Members, Trust]:
    """The `members` with these `kinds` fitted, and the weights that their stack then gives."""
    for kind, places in kinds:
        found = kind.fit(plan, arguments, samples, trust, members)
        members = Members(*(x.at[places].set(new) for x, new in zip(members, found, strict=True)))
    shares = find_shares(members, samples, trust)[0]
    errors, inflation = dot(shares, members.errors), dot(shares, inflations(members))
    return members, weigh_rows(errors, inflation, samples, arguments.controls)


STAGES = begin, settle, add_members, settle, finish
