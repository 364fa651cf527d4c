"""The one interface of a member. docs/architecture.md has the steps to add a kind.

A member predicts the standardised y from one of the `Samples.spectra`, as

    level + spectrum · coef + curve(spectrum),

where a linear member has no curve.
"""

from typing import Any, ClassVar, NamedTuple, Protocol

from jax import Array
from jaxtyping import Float, Int

from jaxmm._calibration.samples import Plan, Samples, Trust
from jaxmm._core.arrays import ByRow
from jaxmm._records.request import Arguments
from jaxmm._records.status import Status
from jaxmm._results.domain import RidgeLeverage

# The status of a member whose turn has not come. As with any fault, it gets no share.
UNFITTED = int(Status.TOO_FEW_ROWS)


class Members(NamedTuple):
    """All that the stack knows of one member, or of several."""

    choice: Int[Array, "*members"]  # which of the `Samples.spectra` it sees
    coef: Float[Array, "*members p"]
    level: Float[Array, "*members"]  # the prediction at the centre
    errors: Float[Array, "*members n"]  # held-out residuals
    inflation: Float[Array, "*members n"]  # √(1 + leverage) of a held-out row; 0 if it cannot tell
    weights: Float[Array, "*members n"]  # the robustness weights that it was fitted with
    column_scales: Float[Array, "*members p"]
    lam: Float[Array, "*members"]
    status: Int[Array, "*members"]
    n_iter: Int[Array, "*members"]


class Curve(Protocol):
    """What is not linear in one member: a NamedTuple of arrays, annotated as `layout` asks."""

    @classmethod
    def learn(cls, samples: Samples, member: Members) -> "Curve":
        """From all the rows, at the `member`'s choice, weights and λ."""

    def of(self, xp: Any, spectra: Any) -> Any:
        """(m,), for rows (m, p) like those of `Samples.spectra`. `xp` is NumPy or jax.numpy."""


class Kind:
    """A kind of member."""

    name: ClassVar[str]
    refitted: ClassVar[bool] = False  # whether it is cheap enough to follow the rows' weights
    curve: ClassVar[type[Curve] | None] = None

    def names(self, plan: Plan) -> tuple[str, ...]:
        """One for each of its members. A kind that has a curve must use its own `name` for all."""
        return (self.name,)

    def fit(
        self, plan: Plan, arguments: Arguments, samples: Samples, trust: Trust, others: Members
    ) -> Members:
        """Fit its members to each of `samples.folds`, and give those of fold 0, stacked."""
        raise NotImplementedError

    def leverage(
        self, samples: Samples, trust: Trust, own: Members, fitted: ByRow
    ) -> RidgeLeverage | None:
        """What the intervals' widths come from. The first kind that offers one is taken."""
        return None
