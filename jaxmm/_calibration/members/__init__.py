"""The kinds of member, and where each one's members stand among all."""

import functools
import itertools
from typing import Annotated, Any, NamedTuple

from jax import Array, lax
from jaxtyping import Float

from jaxmm._calibration.members.kind import Kind, Members
from jaxmm._calibration.members.lasso import Lassos
from jaxmm._calibration.members.ridge import Ridges
from jaxmm._calibration.samples import Plan, Samples
from jaxmm._core.arrays import Scalar
from jaxmm._results.result import take

KINDS: list[Kind] = [Ridges(), Lassos()]


def member_names(plan: Plan) -> tuple[str, ...]:
    """The first is the MM-Lasso that `prepare_samples` fits, to find the rows to begin with."""
    return Lassos.name, *(name for kind in KINDS for name in kind.names(plan))


def roster(plan: Plan) -> list[tuple[Kind, slice]]:
    """The kinds that have members, with their places among the `member_names`."""
    ends = itertools.accumulate((len(kind.names(plan)) for kind in KINDS), initial=1)
    places = itertools.starmap(slice, itertools.pairwise(ends))
    return [(kind, x) for kind, x in zip(KINDS, places, strict=True) if x.stop > x.start]


def _curve_classes() -> dict[str, type]:
    return {kind.name: kind.curve for kind in KINDS if kind.curve}


class Curves(NamedTuple):
    """The curves of all members that have one, and the units in which they were learnt."""

    kinds: Annotated[dict, _curve_classes]  # by name, with one entry for each member of that name
    stretches: Float[Array, "pretreatments p"]  # as in `Samples`
    unit: Scalar  # of y

    def of(self, xp: Any, spectra: Any, names: tuple[str, ...], choices: Any) -> Any:
        """(members, m), for `spectra` like the `Samples`' own. It is 0 for a linear member."""

        def of_member(m: int, name: str) -> Any:
            if name not in self.kinds:
                return xp.zeros_like(spectra[0, :, 0])
            return take(self.kinds[name], names[:m].count(name)).of(xp, spectra[choices[m]])

        return xp.stack([of_member(m, name) for m, name in enumerate(names)])


def learn_curves(plan: Plan, samples: Samples, members: Members) -> Curves | None:
    kinds = {
        kind.name: lax.map(functools.partial(kind.curve.learn, samples), take(members, places))
        for kind, places in roster(plan)
        if kind.curve
    }
    return Curves(kinds, samples.stretches, samples.first.units.y_scale) if kinds else None
