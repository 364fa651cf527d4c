"""What the stages of a calibration hand to each other."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxmm._core.arrays import counted, pick
from jaxmm._core.shapes import ByRow, Integer, RowMask, Scalar
from jaxmm._engine.standardize.data import Standardized
from jaxmm._ensemble.constants import STACKING
from jaxmm._records.channels import Channels
from jaxmm._records.ensemble import Plan
from jaxmm._records.status import Status

# A standardised y this large is an outlier to any member, and its error still shows the prediction.
FAR = 1e6
# The status of a member whose turn has not come. As with any fault, it gets no share.
UNFITTED = int(Status.TOO_FEW_ROWS)


class Members(NamedTuple):
    """Linear models of the standardised y, each on one of the centred `Samples.spectra`."""

    choice: Int[Array, "*members"]  # which of them
    coef: Float[Array, "*members p"]
    level: Float[Array, "*members"]  # the prediction at the centre
    errors: Float[Array, "*members n"]  # held-out residuals
    inflation: Float[Array, "*members n"]  # √(1 + leverage) of a row when it is held out
    weights: Float[Array, "*members n"]
    column_scales: Float[Array, "*members p"]
    lam: Float[Array, "*members"]
    status: Int[Array, "*members"]
    n_iter: Int[Array, "*members"]


class Roster(NamedTuple):
    """An MM-Lasso on the first pretreatment, two ridges on each, and then more MM-Lassos."""

    names: tuple[str, ...]
    ridges: slice
    lassos: slice


def roster(plan: Plan) -> Roster:
    count = len(plan.pretreatments)
    dense = ("mm_lasso", *("ridge", "band_ridge") * count)
    names = dense + ("mm_lasso",) * min(STACKING.n_lassos, count - 1)
    return Roster(names, slice(1, len(dense)), slice(len(dense), len(names)))


def with_members(members: Members, places: slice, new: Members) -> Members:
    return jax.tree.map(lambda x, part: x.at[places].set(part), members, new)


def inflations(plan: Plan, members: Members) -> Float[Array, "members n"]:
    """An MM-Lasso has no leverages of its own, and takes those of its pretreatment's ridge."""
    is_lasso = jnp.array([name == "mm_lasso" for name in roster(plan).names])
    plain = members.inflation[roster(plan).ridges][::2]
    return jnp.where(is_lasso[:, None], pick(plain, members.choice), members.inflation)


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
