"""High-breakdown starts: fits to subsets of the rows that may be free of outliers."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmm._core import rho
from jaxmm._core.arrays import divide, dot, dot_transposed, total
from jaxmm._core.quantiles import count, kth_smallest
from jaxmm._solvers.problem import Basis, Lanes, Problem, factorize, take_lanes
from jaxmm._solvers.support import Support

_DF_SHARES = (0.15, 0.45, 0.999)  # of min(p, n/2), one S-Ridge each
_N_COMPONENTS = 3
_N_PRUNED = 8
_ENOUGH_ROWS, _ENOUGH_ROWS_PER_COLUMN = 2048, 20
_SUBSET_SHARE = 0.6
_MOST_DEDUCTED = 0.2  # which keeps the starts' breakdown point at 40% or more
_SUBSET_STEPS = 6
_REWEIGHTED_STEPS = 16
_ROW_PENALTY = 0.4
_C = rho.constant_for_breakdown(0.5)
# At the normal, the S-Ridge with λ = 3.5 κ shrinks about as a least-squares ridge with κ does.
LAM_PER_KAPPA = 3.5


def ridge_for_df(spectrum: Array, df: Array) -> Array:
    """The κ at which Σ v / (v + κ) over the `spectrum` equals each of `df`."""
    least = jnp.log(1e-9 * (spectrum[0] + 1))

    def newton(_: int, log_kappa: Array) -> Array:
        share = spectrum[None] / (spectrum[None] + jnp.exp(log_kappa))
        move = (total(share) - df[:, None]) / (total(share * (1 - share)) + 1e-9)
        return jnp.maximum(log_kappa + jnp.clip(move, -1.5, 1.5), least)

    start = jnp.broadcast_to(jnp.log(spectrum[0] + 1), (len(df), 1))
    return jnp.exp(lax.fori_loop(0, 24, newton, start))[:, 0]


def ridge_starts(problem: Problem, basis: Basis, rows: Array) -> tuple[Lanes, Array]:
    """Each fold's best S-Ridge at a few penalties, heavy to light, and fold 0's last M-scale."""
    n, k = problem.design.shape
    enough = max(_ENOUGH_ROWS, _ENOUGH_ROWS_PER_COLUMN * k)
    if n > enough:  # a start gains nothing from more rows
        sample = _thinned(problem.rows, enough)
        parts = ("y", "rows", "rare_rows")
        few = problem._replace(
            design=sample.gather(problem.design.T).T,
            **{part: sample.gather(getattr(problem, part)) for part in parts},
        )
        (coefs, _), scale = ridge_starts(few, factorize(few), sample.gather(rows))
        return Lanes(coefs, problem.residuals(coefs)), scale

    dtype = problem.y.dtype
    most = jnp.maximum(jnp.minimum(basis.rank, basis.n_rows / 2) - 1, 0)
    kappas = ridge_for_df(basis.spectrum, 1 + most * jnp.array(_DF_SHARES, dtype))
    subsets = _subsets(problem, basis, kappas[-1])
    n_levels, n_subsets = len(kappas), len(subsets)
    kappa = jnp.repeat(kappas, n_subsets)[None, :, None]
    subsets = rows & jnp.tile(subsets, (n_levels, 1))[None]
    rotated, scale = _concentrate(problem, basis, rows, subsets, kappa)
    size = total(basis.spectrum[None, None] * rotated**2)
    objective = total(rows.astype(dtype)) * scale**2 + LAM_PER_KAPPA * kappa * size
    best = lax.argmin(objective.reshape(len(rows), n_levels, n_subsets), 2, jnp.int32)
    best += n_subsets * jnp.arange(n_levels, dtype=jnp.int32)[None]
    coefs = dot(take_lanes(rotated, best), basis.right)
    return Lanes(coefs, problem.residuals(coefs)), scale[0, best[0, -1], 0]


def _thinned(rows: Array, size: int) -> Support:
    """About `size` of `rows`, or all of them, spread by the golden ratio to miss any period."""
    rank = jnp.cumsum(rows, dtype=jnp.uint32)
    lot = (rank * jnp.uint32(0x9E3779B9)).astype(jnp.float32) / 2.0**32
    kept = rows & (lot * rank[-1].astype(jnp.float32) <= size)
    return Support(jnp.nonzero(kept, size=size)[0], jnp.arange(size, dtype=jnp.int32) < count(kept))


def _subsets(problem: Problem, basis: Basis, kappa: Array) -> Array:
    """(subsets, n): the rows left after trimming each way along Peña and Yohai's components.

    These are the principal components of how a ridge fit moves when one row is left out.
    Trimming by the size of y and by leverage catches outliers too gross to show in them.
    """
    smoother = basis.left * (basis.spectrum / (basis.spectrum + kappa))[None]
    y = basis.damping * jnp.clip(problem.y, -10, 10)
    leverage = jnp.sum(smoother * basis.left, axis=1)
    left_out = (y - dot(smoother, dot(y, basis.left))) / jnp.maximum(1 - leverage, 0.01)
    sensitivity = left_out[:, None] * smoother
    _, directions = jnp.linalg.eigh(dot(sensitivity.T, sensitivity), symmetrize_input=False)
    components = dot(basis.left, directions[:, -_N_COMPONENTS:]).T
    extremes = jnp.stack([jnp.abs(problem.y), leverage / basis.damping**2])
    scores = jnp.concatenate([components, -components, jnp.abs(components), extremes])
    rows = problem.rows[None]
    cut = kth_smallest(scores, rows, (_SUBSET_SHARE * basis.n_rows + 1e-3).astype(jnp.int32))
    # The margin keeps duplicate rows together, whatever rounding does to their scores.
    subsets = jnp.concatenate([scores <= cut + 1e-4 * jnp.abs(cut), rows])
    return subsets & (jnp.abs(problem.y) < 30)[None]


def _concentrate(
    problem: Problem, basis: Basis, rows: Array, subsets: Array, kappa: Array
) -> tuple[Array, Array]:
    """Fit a ridge to each subset, then reweight towards a minimum of the M-scale.

    A ridge needs no splitting of β, so these ADMM steps never touch the wide side of the design.
    The coefficients come back as coordinates on `basis.right`.
    """
    damping, y = basis.damping[None, None], problem.y[None, None]
    spectrum = basis.spectrum[None, None]
    # The weights average about a half, and the penalty is halved with them.
    inverse = 1 / (spectrum + 0.5 * kappa / _ROW_PENALTY)
    # A fit passes through far rows, and through as many as it has degrees of freedom, at no cost.
    # The scale would reward it for both, so the first have less say and the second are deducted.
    # The rows of a rare dummy are far too, but they are all that speaks for it.
    reach = jnp.where(problem.rare_rows, 1, jnp.maximum(basis.reach, 1))
    say = jnp.where(rows, 1 / reach[None, None] ** 2, 0)
    df_share = divide(total(spectrum / (spectrum + kappa)), total(rows.astype(y.dtype)))
    budget = 0.5 * jnp.maximum(total(say), 1) * (1 - jnp.minimum(df_share, _MOST_DEDUCTED))

    def step(i: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        b, fitted, scale, _ = state
        t = jnp.where(rows, (y - fitted / damping) / scale, 0)
        # Without the `where`, jaxlib 0.10 hands this sum to a kernel that is 20 times slower.
        spent = total(jnp.where(rows, say * rho.rho(t, _C), 0))
        scale = jnp.maximum(scale * spent / budget, problem.floor)
        weights = jnp.where(rows, rho.weight(t, _C), 0)
        weights = jnp.where(i < _SUBSET_STEPS, subsets.astype(y.dtype), weights)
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


def pruned_starts(problem: Problem, coefs: Array) -> Lanes:
    """`coefs` (k,) less its smallest slope, less its two smallest, and so on, as one fold's lanes.

    Under a concave penalty a fit can gain by dropping a column although no small step gains.
    """
    size = jnp.where(coefs == 0, jnp.inf, jnp.abs(coefs)).at[0].set(jnp.inf)
    cuts = -lax.top_k(-size, min(_N_PRUNED, len(coefs)))[0]
    pruned = jnp.where(size[None] <= cuts[:, None], 0, coefs[None]).at[:, 0].set(coefs[0])[None]
    return Lanes(pruned, problem.residuals(pruned))


def elemental_starts(problem: Problem, key: Array, n_starts: int) -> Array:
    """(n_starts, k): exact fits through k random rows, which outliers cannot mask each other in."""
    n, k = problem.design.shape
    usable = jnp.nonzero(problem.rows, size=n, fill_value=0)[0]
    spare = jnp.maximum(count(problem.rows)[0] - k + 1, 1)

    def fit(key: Array) -> Array:
        # Sorted draws plus 0, 1, 2, … are distinct.
        draws = jnp.sort(jax.random.randint(key, (k,), 0, spare, jnp.int32))
        index = usable[draws + jnp.arange(k, dtype=jnp.int32)]
        X = problem.design[index]
        gram = dot(X.T, X)
        ridge = 1e-6 * (jnp.diag(gram) + 1)
        return jnp.linalg.solve(gram + jnp.diag(ridge), dot(problem.y[index], X))

    batch_size = min(n_starts, max(1, 2**22 // k**2))
    return lax.map(fit, jax.random.split(key, n_starts), batch_size=batch_size)
