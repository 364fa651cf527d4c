"""Dense starts: S-Ridges from subsets of the rows that may be free of outliers."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxmm._core import rho
from jaxmm._core.arrays import divide, dot, indicator, total, totals
from jaxmm._core.geometry import Geometry
from jaxmm._core.penalties import bridge
from jaxmm._core.scales import MScale, m_scale
from jaxmm._core.shapes import ByLane, FoldRows, LaneRows
from jaxmm._engine.problem.basis import Basis, principal_factors
from jaxmm._engine.problem.task import Lanes, Problem, take_lanes
from jaxmm._engine.solve import admm
from jaxmm._engine.starts.constants import STARTING

# At the normal, the S-Ridge with λ = 3.5 κ shrinks about as a least-squares ridge with κ does.
LAM_PER_KAPPA = 3.5


def ridge_for_df(
    spectrum: Float[Array, "directions"], df: Float[Array, "levels"]
) -> Float[Array, "levels"]:
    """The κ at which Σ v / (v + κ) over the `spectrum` equals each of `df`."""
    least = jnp.log(1e-9 * (spectrum[-1] + 1))

    def newton(_: Array, log_kappa: Array) -> Array:
        share = spectrum[None] / (spectrum[None] + jnp.exp(log_kappa))
        found, slope = totals(share, share * (1 - share))
        move = (found - df[:, None]) / (slope + 1e-9)
        return jnp.maximum(log_kappa + jnp.clip(move, -1.5, 1.5), least)

    start = jnp.broadcast_to(jnp.log(spectrum[-1] + 1), (len(df), 1))
    return jnp.exp(lax.fori_loop(0, 24, newton, start))[:, 0]


def ridge_levels(problem: Problem, basis: Basis) -> Float[Array, "levels"]:
    """A few ridge penalties, from heavy to light."""
    most = jnp.maximum(jnp.minimum(basis.rank, problem.n_rows / 2) - 1, 0)
    return ridge_for_df(basis.spectrum, 1 + most * jnp.array(STARTING.df_shares, most.dtype))


def ridge_starts(
    problem: Problem,
    basis: Basis,
    rows: FoldRows,
    subsets: Bool[Array, "subsets n"],
    kappas: Float[Array, "levels"],
    equation: MScale,
) -> Float[Array, "folds levels k"]:
    """Each fold's best S-Ridge at each of `kappas`.

    The S-Ridge minimises n s²(y − Xβ) + λ‖β‖², as in Maronna (2011).
    """
    n_levels, n_subsets = len(kappas), len(subsets)
    kappa = jnp.repeat(kappas, n_subsets)[None, :, None]
    chosen = indicator(rows & jnp.tile(subsets, (n_levels, 1))[None], kappa)
    coefs, scale = _concentrate(problem, basis, rows, chosen, kappa, equation)
    size = total(jnp.square(coefs))
    objective = total(indicator(rows, scale)) * scale**2 + LAM_PER_KAPPA * kappa * size
    best = lax.argmin(objective.reshape(len(rows), n_levels, n_subsets), 2, jnp.int32)
    best += n_subsets * jnp.arange(n_levels, dtype=jnp.int32)[None]
    directions = divide(basis.right, jnp.sqrt(basis.spectrum)[:, None])
    return dot(take_lanes(coefs, best), directions)


def _concentrate(
    problem: Problem,
    basis: Basis,
    rows: FoldRows,
    subsets: LaneRows,
    kappa: Float[Array, "1 lanes 1"],
    equation: MScale,
) -> tuple[Float[Array, "folds lanes directions"], ByLane]:
    """Fit a ridge to each subset, then reweight towards a minimum of the M-scale.

    The coefficients are those of the principal components.
    """
    factors, spectrum = principal_factors(basis), basis.spectrum[None, None]
    ridge = bridge(jnp.ones_like(spectrum), spectrum >= 0, Geometry(), q=2).as_elastic_net(spectrum)
    # The weights average about a half, and the penalty κ‖β‖²/2 is halved with them.
    strength = jnp.broadcast_to(kappa / 4, (*subsets.shape[:2], 1))

    def reweight(turn: Array, state: tuple[admm.Iterate, Array, Array]) -> tuple:
        iterate, weights, scale = state
        subproblem = admm.Subproblem(problem.y, problem.weighted(weights), ridge, strength)
        # At this ρ_z the step of a ridge's penalty is exact.
        iterate, _ = admm.advance(factors, subproblem, iterate, 2 * strength, 2)
        r = problem.residuals_of(iterate.lanes)
        scale = m_scale(r, problem.counted(rows), *equation, scale, most_steps=1)
        scale = jnp.maximum(scale, problem.floor)
        weights = jnp.where(rows, rho.weight(r / scale, equation.constant), 0)
        return iterate, jnp.where(turn < STARTING.steps_on_subset - 1, subsets, weights), scale

    nothing = jnp.zeros((*subsets.shape[:2], len(basis.spectrum)), kappa.dtype)
    first = admm.init(Lanes(nothing, jnp.zeros_like(subsets))), subsets, jnp.ones_like(strength)
    n_turns = STARTING.steps_on_subset + STARTING.ridge_reweightings
    iterate, _, scale = lax.fori_loop(0, n_turns, reweight, first)
    return iterate.lanes.coefs, scale
