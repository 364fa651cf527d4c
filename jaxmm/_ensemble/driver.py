"""The whole of a calibration, as pure functions of arrays. docs/method.md explains each stage."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmm._core import scales
from jaxmm._core.arrays import dot, saturate
from jaxmm._core.batching import in_turn_on_cpu
from jaxmm._engine import driver
from jaxmm._engine.report.derivatives import refuse_derivative
from jaxmm._ensemble import dense, sparse
from jaxmm._ensemble.constants import STACKING
from jaxmm._ensemble.members import FAR, Members, Samples, Trust, joined
from jaxmm._ensemble.report import report
from jaxmm._ensemble.screening import pretreat, screen
from jaxmm._ensemble.shares import find_shares
from jaxmm._ensemble.trust import weigh_rows
from jaxmm._records.ensemble import Ensemble, Plan
from jaxmm._records.request import Arguments
from jaxmm._records.status import Status


class Progress(NamedTuple):
    samples: Samples
    members: Members
    trust: Trust


def begin(plan: Plan, arguments: Arguments, _: None) -> Progress:
    """Pretreat, and fit an MM-Lasso to the first pretreatment. It deals the folds, too."""
    rows, least_spread = screen(arguments)
    treated = [pretreat(pretreatment, arguments.X) for pretreatment in plan.pretreatments]
    pilot, data, folds = driver.work(plan.settings, arguments._replace(X=treated[0], mask=rows))
    assert folds is not None
    fault = jnp.where(pilot.status >= int(Status.NONFINITE_DATA), pilot.status, 0)
    usable = rows & ~data.sentinels & (fault == 0)
    values, origins = jax.tree.map(lambda *xs: jnp.stack(xs), *treated)
    means = scales.mean(values.swapaxes(1, 2), usable[None, None]).swapaxes(1, 2)
    samples = Samples(
        spectra=jnp.where(arguments.mask[None, :, None], saturate(values - means), 0),
        centres=jnp.concatenate([origins, means], axis=1),
        y=jnp.where(usable, jnp.clip(data.problem.y, -FAR, FAR), 0),
        usable=usable,
        folds=folds[:, 0] & usable[None],
        least_spread=least_spread,
        first=data,
        fault=fault,
    )
    member = sparse.as_member(pilot, jnp.int32(0), means[0, 0], samples)
    # An exact fit may only have found that most of y is one value, so it rejects no row yet.
    errors = jnp.where(pilot.status == int(Status.EXACT_FIT), 0, member.errors)
    trust = weigh_rows(errors, member.inflation, samples, arguments.controls)
    return Progress(samples, jax.tree.map(lambda x: x[None], member), trust)


def add_ridges(plan: Plan, arguments: Arguments, progress: Progress) -> Progress:
    """Fit the ridges, and weigh the rows by the errors of the stack, in turn."""
    samples, pilot, trust = progress

    def refit(state: tuple[Any, ...]) -> tuple[Any, ...]:
        _, _, trust, turn = state
        ridges = dense.fit_ridges(samples, trust)
        members = joined(pilot._replace(inflation=ridges.inflation[:1]), ridges)
        shares = find_shares(members, samples, trust)[0]
        errors, inflation = dot(shares, members.errors), dot(shares, members.inflation)
        return members, trust, weigh_rows(errors, inflation, samples, arguments.controls), turn + 1

    def is_moving(state: tuple[Any, ...]) -> Array:
        _, old, new, turn = state
        moved = jnp.max(jnp.abs(new.weights - old.weights)) > STACKING.settled
        return (turn == 0) | (moved & (turn < STACKING.most_rounds))

    count = 1 + len(dense.NAMES) * len(plan.pretreatments)
    blank = jax.tree.map(lambda x: jnp.zeros((count, *x.shape[1:]), x.dtype), pilot)
    members, _, trust, _ = lax.while_loop(is_moving, refit, (blank, trust, trust, jnp.int32(0)))
    return Progress(samples, members, trust)


def add_lassos(plan: Plan, arguments: Arguments, progress: Progress) -> Progress:
    if not sparse.count_lassos(plan):
        return progress
    samples, members, trust = progress
    ridges = jax.tree.map(lambda x: x[1:], members)
    lassos = sparse.fit_lassos(plan, arguments, samples, trust, ridges)
    return Progress(samples, joined(members, lassos), trust)


def finish(plan: Plan, arguments: Arguments, progress: Progress) -> Ensemble:
    names = (sparse.NAME, *dense.NAMES * len(plan.pretreatments))
    names += (sparse.NAME,) * sparse.count_lassos(plan)
    return report(plan.pretreatments, names, plan.settings, arguments, *progress)


# Each takes the result of the one before. An eager call runs them singly, and shows its progress.
STAGES: tuple[Callable[[Plan, Arguments, Any], Any], ...] = begin, add_ridges, add_lassos, finish


def ensemble(plan: Plan, arguments: Arguments) -> Ensemble:
    def in_order(arguments: Arguments) -> Ensemble:
        result: Any = None
        for stage in STAGES:
            result = stage(plan, arguments, result)
        return result

    arguments = refuse_derivative(arguments, "calibrate has no derivative, as it cross-validates.")
    return in_turn_on_cpu(in_order)(arguments)
