"""One finished fit, in standardised units."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxmm._core.losses import Loss
from jaxmm._core.shapes import ByLam, ByRow, Coefs, Flag, Integer, Scalar
from jaxmm._records.status import Status


class GridPath(NamedTuple):
    """What becomes `Fit.path`."""

    lams: ByLam
    coefs: Float[Array, "lanes k"]
    cv_loss: ByLam
    cv_se: ByLam
    chosen: Integer


class Minimum(NamedTuple):
    coefs: Coefs
    loss: Loss
    lam: Scalar
    scale: Scalar  # at which an MM loss was minimised; for other losses, the one to report
    status: Integer
    n_steps: Integer
    doubts: Integer  # those that the search raised
    path: GridPath | None = None
    held_out: ByRow | None = None  # each row's residual from a fit to the others

    @property
    def exact(self) -> Flag:
        return self.status == int(Status.EXACT_FIT)

    def doubted(self, doubts: Integer) -> "Minimum":
        return self._replace(doubts=self.doubts | doubts)

    def after(self, n_steps: Integer, converged: Flag | bool = True) -> "Minimum":
        """Count in the search that led to it."""
        unsettled = (self.status == 0) & jnp.logical_not(converged)
        status = jnp.where(unsettled, jnp.int32(Status.SEARCH_NOT_CONVERGED), self.status)
        return self._replace(status=status, n_steps=self.n_steps + n_steps)
