"""Dense starts: S-Ridges from subsets of the rows that may be free of outliers."""

import jax.numpy as jnp
from jax import Array, lax

from jaxmm._core import rho
from jaxmm._core.arrays import divide, dot, dot_transposed, indicator, total, totals
from jaxmm._core.scales import MScale
from jaxmm._solvers.basis import Basis
from jaxmm._solvers.problem import Problem, take_lanes

_DF_SHARES = (0.15, 0.45, 0.999)  # of min(p, n/2), one S-Ridge each
_MOST_DEDUCTED = 0.2  # which keeps four fifths of the breakdown point
_SUBSET_STEPS = 6
_REWEIGHTED_STEPS = 16
_ROW_PENALTY = 0.4
# At the normal, the S-Ridge with λ = 3.5 κ shrinks about as a least-squares ridge with κ does.
LAM_PER_KAPPA = 3.5


def ridge_for_df(spectrum: Array, df: Array) -> Array:
    """The κ at which Σ v / (v + κ) over the `spectrum` equals each of `df`."""
    least = jnp.log(1e-9 * (spectrum[-1] + 1))

    def newton(_: int, log_kappa: Array) -> Array:
        share = spectrum[None] / (spectrum[None] + jnp.exp(log_kappa))
        found, slope = totals(share, share * (1 - share))
        move = (found - df[:, None]) / (slope + 1e-9)
        return jnp.maximum(log_kappa + jnp.clip(move, -1.5, 1.5), least)

    start = jnp.broadcast_to(jnp.log(spectrum[-1] + 1), (len(df), 1))
    return jnp.exp(lax.fori_loop(0, 24, newton, start))[:, 0]


def ridge_levels(basis: Basis) -> Array:
    """A few ridge penalties, from heavy to light."""
    most = jnp.maximum(jnp.minimum(basis.rank, basis.n_rows / 2) - 1, 0)
    return ridge_for_df(basis.spectrum, 1 + most * jnp.array(_DF_SHARES, most.dtype))


def ridge_starts(
    problem: Problem,
    basis: Basis,
    rows: Array,
    say: Array,
    subsets: Array,
    kappas: Array,
    m_scale: MScale,
) -> tuple[Array, Array]:
    """(folds, levels, k): each fold's best S-Ridge at each of `kappas`; and the last's M-scale."""
    n_levels, n_subsets = len(kappas), len(subsets)
    kappa = jnp.repeat(kappas, n_subsets)[None, :, None]
    subsets = rows & jnp.tile(subsets, (n_levels, 1))[None]
    rotated, scale = _concentrate(problem, basis, rows, say, subsets, kappa, m_scale)
    size = total(basis.spectrum[None, None] * rotated**2)
    objective = total(indicator(rows, scale)) * scale**2 + LAM_PER_KAPPA * kappa * size
    best = lax.argmin(objective.reshape(len(rows), n_levels, n_subsets), 2, jnp.int32)
    best += n_subsets * jnp.arange(n_levels, dtype=jnp.int32)[None]
    return dot(take_lanes(rotated, best), basis.right), scale[0, best[0, -1], 0]


def _concentrate(
    problem: Problem,
    basis: Basis,
    rows: Array,
    say: Array,
    subsets: Array,
    kappa: Array,
    m_scale: MScale,
) -> tuple[Array, Array]:
    """Fit a ridge to each subset, then reweight towards a minimum of the M-scale.

    A ridge needs no splitting of β, so these ADMM steps never touch the wide side of the design.
    The coefficients come back as coordinates on `basis.right`.
    """
    damping, y = basis.damping[None, None], problem.y[None, None]
    spectrum = basis.spectrum[None, None]
    # The weights average about a half, and the penalty is halved with them.
    inverse = 1 / (spectrum + 0.5 * kappa / _ROW_PENALTY)
    # A fit passes through as many rows as it has degrees of freedom at no cost. The scale would
    # reward it for that, so they are deducted.
    n_rows, votes = totals(indicator(rows, y), say)
    df_share = divide(total(spectrum / (spectrum + kappa)), n_rows)
    budget = m_scale.breakdown * jnp.maximum(votes, 1) * (1 - jnp.minimum(df_share, _MOST_DEDUCTED))

    def step(i: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        b, fitted, scale, _ = state
        t = jnp.where(rows, (y - fitted / damping) / scale, 0)
        # Without the `where`, jaxlib 0.10 hands this sum to a kernel that is 20 times slower.
        spent = total(jnp.where(rows, say * rho.rho(t, m_scale.constant), 0))
        scale = jnp.maximum(scale * spent / budget, problem.floor)
        weights = jnp.where(rows, rho.weight(t, m_scale.constant), 0)
        weights = jnp.where(i < _SUBSET_STEPS, subsets.astype(y.dtype), weights)
        weights = problem.weighted(weights)
        u = b + (damping * y - b) * weights / (weights + _ROW_PENALTY * damping**2)
        rotated = dot(2 * u - b, basis.left) * inverse
        fitted = dot_transposed(spectrum * rotated, basis.left)
        return b + 1.5 * (fitted - u), fitted, scale, rotated

    def filled(size: int, value: float) -> Array:
        return jnp.full((*subsets.shape[:2], size), value, y.dtype)

    n, rank = basis.left.shape
    start = filled(n, 0), filled(n, 0), filled(1, 1), filled(rank, 0)
    _, _, scale, rotated = lax.fori_loop(0, _SUBSET_STEPS + _REWEIGHTED_STEPS, step, start)
    return rotated, scale
