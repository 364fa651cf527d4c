"""How much each member counts."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxmm._core import scales
from jaxmm._core.arrays import epsilon, total
from jaxmm._ensemble.constants import STACKING
from jaxmm._ensemble.members import UNFITTED, Members, Samples, Trust
from jaxmm._records.status import Status

_STEPS = 500
_LEAST_RIDGE = 1e-3  # which bounds the condition number, so that the steps suffice
_LEAST_SHARE = 0.005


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


def vouched_for(members: Members, fitted: Array, samples: Samples, trust: Trust) -> Members:
    """Take out any member whose `fitted` values (members, n) show it to be no kin of its folds."""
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
