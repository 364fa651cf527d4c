"""Where the descent begins: each fold's fits that bad rows have not drawn to themselves."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxmm._core import rho, scales
from jaxmm._core.arrays import (
    ByLane,
    ByRow,
    Coefs,
    ColumnMask,
    FoldRows,
    LaneCoefs,
    LaneRows,
    Scalar,
    divide,
    dot,
    indicator,
    total,
    totals,
)
from jaxmm._core.penalties import Geometry, bridge
from jaxmm._core.rows import even_sample, in_proportion, packed
from jaxmm._core.scales import MScale, count, m_scale, reaching
from jaxmm._core.support import Support
from jaxmm._engine import admm
from jaxmm._engine.basis import Basis, factorize, principal_factors
from jaxmm._engine.constants import STARTING
from jaxmm._engine.problem import Lanes, Problem, Task, take_lanes
from jaxmm._engine.stepwise import ordinary_rows, stepwise_starts, subset_share

# At the normal, the S-Ridge with λ = 3.5 κ shrinks about as a least-squares ridge with κ does.
LAM_PER_KAPPA = 3.5


class Starts(NamedTuple):
    sparse: Float[Array, "folds 1 k"]
    ridges: Float[Array, "folds levels k"]  # from heavy to light
    inclusive: Float[Array, "folds 1 k"]  # a start that gives up on no row
    proven: Scalar  # the least scale that a sparse start keeps on its fold's held-out rows


def find_starts(
    problem: Problem,
    basis: Basis,
    rows: FoldRows,
    allowed: ColumnMask,
    geometry: Geometry,
    equation: scales.MScale,
) -> Starts:
    problem, basis, rows = _thinned(problem, basis, rows)
    kappas = ridge_levels(problem, basis)
    subsets = trimmed_subsets(problem, basis, kappas[-1], equation.breakdown)
    ridges = ridge_starts(problem, basis, rows, subsets, kappas, equation)
    permitted = problem._replace(design=jnp.where(allowed[None], problem.design, 0))
    found = stepwise_starts(permitted, geometry, rows, subsets[1:], equation)
    return Starts(found.sparse, ridges, found.inclusive, found.proven)


def robust_starts(task: Task, starts: Starts) -> LaneCoefs:
    """The sparse start in turn with each ridge.

    Under a ridge's penalty it would not fade where the rows do not hold it, and flatter small λ.
    """
    if not task.penalty.selects:
        return starts.ridges
    sparse = jnp.broadcast_to(starts.sparse, starts.ridges.shape)
    return jnp.stack([sparse, starts.ridges], axis=2).reshape(len(sparse), -1, sparse.shape[-1])


def assign(task: Task, starts: LaneCoefs, n_lanes: int) -> Lanes:
    """The null fit in lane 0, and `starts` in turn in the others."""
    order = [(lane - 1) % starts.shape[1] for lane in range(n_lanes)]
    null = (jnp.arange(n_lanes, dtype=jnp.int32) == 0)[None, :, None]
    coefs = jnp.where(null | ~task.penalty.allowed, 0, starts[:, jnp.array(order, jnp.int32)])
    return task.problem.lanes(coefs)


def _thinned(
    problem: Problem, basis: Basis, rows: FoldRows
) -> tuple[Problem, Basis, Bool[Array, "folds 1 m"]]:
    """The problem, its basis and the folds' rows, on an even sample if the rows are many."""
    n, k = problem.design.shape
    size = max(STARTING.enough_rows, STARTING.enough_rows_per_column * k)
    if n <= size:
        return problem, basis, rows
    kept = even_sample(problem.rows, size)
    sample = Support(packed(kept, size), jnp.arange(size, dtype=jnp.int32) < count(kept))
    few = problem._replace(
        design=sample.gather(problem.design.T).T,
        y=sample.gather(problem.y),
        rows=sample.gather(problem.rows),
        n_rows=jnp.sum(indicator(sample.used, problem.y)),
        rare_rows=sample.gather(problem.rare_rows),
        counts=None if problem.counts is None else problem.counts[sample.positions],
        noise=None if problem.noise is None else problem.noise[sample.positions],
    )
    if few.counts is not None:
        few = few._replace(counts=few.counts / scales.mean(few.counts, few.rows))
    return few, factorize(few.design, few.counts), sample.gather(rows)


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


def pruned_starts(coefs: Coefs) -> Float[Array, "pruned k"]:
    """`coefs` less its smallest slope, less its two smallest, and so on.

    Under a concave penalty a fit can gain by dropping a column although no small step gains.
    """
    size = jnp.where(coefs == 0, jnp.inf, jnp.abs(coefs)).at[0].set(jnp.inf)
    cuts = -lax.top_k(-size, min(STARTING.pruned, len(coefs)))[0]
    return jnp.where(size[None] <= cuts[:, None], 0, coefs[None]).at[:, 0].set(coefs[0])


def trimmed_subsets(
    problem: Problem, basis: Basis, kappa: Scalar, breakdown: Scalar
) -> Bool[Array, "5 n"]:
    """Five subsets, in which no row's place depends on another's response, but for the mode.

    They are the rows of least leverage in a ridge at `kappa`, all the rows, those around the mode
    of y, those around the mode of X's first component, and the shortest rows.
    """
    leverage = dot(jnp.square(basis.left), basis.spectrum / (basis.spectrum + kappa))
    response = problem.with_noise(problem.y)
    # A batch that is moved in all columns makes the design's first component, the intercept apart.
    on_slopes = jnp.sum(jnp.square(basis.right[-2:, 1:]), axis=1)
    slopes = basis.right[-2:][jnp.argmax(on_slopes), 1:]
    shifts = jnp.stack([response, problem.with_noise(dot(problem.design[:, 1:], slopes))])
    size, batch = jax.vmap(lambda x: jnp.abs(x - _mode(problem, x, problem.n_rows)))(shifts)
    # A peak is scaled down for the solvers' sake, but may yet be a cell in the wrong unit.
    lengths = problem.with_noise(basis.row_lengths)
    far = lengths + jnp.where(problem.rare_rows, jnp.max(lengths), 0)
    scores = jnp.stack([leverage / basis.row_factors**2, jnp.zeros_like(size), size, batch, far])
    rows = problem.counted(problem.rows[None])
    # Around the mode no more are kept than are clean at the breakdown point.
    shares = jnp.full((len(scores), 1), subset_share(breakdown)).at[-3:-1].set(1 - breakdown)
    cut = reaching(scores, rows, shares * problem.n_rows + 2e-3)
    # The margin keeps duplicate rows together, whatever rounding does to their scores.
    return (scores <= cut + 1e-4 * jnp.abs(cut)) & ordinary_rows(problem)[None]


def _mode(problem: Problem, y: ByRow, n_rows: Scalar) -> Scalar:
    """The middle of the shortest half of y. Rows shifted one way drag the median to its edge."""
    y = jnp.where(problem.rows, y, jnp.inf)
    if problem.counts is None:
        ordered = jnp.sort(y, stable=False)
    else:
        ordered, counts = lax.sort_key_val(y, problem.counted(problem.rows))
        ordered = ordered[in_proportion(counts)]
    half, padded = (n_rows // 2).astype(jnp.int32), jnp.pad(ordered, (0, len(ordered)), "edge")
    ends = lax.dynamic_slice_in_dim(padded, half, len(ordered))
    place = jnp.arange(len(ordered), dtype=jnp.int32)
    widths = jnp.where(place + half < n_rows.astype(jnp.int32), ends - ordered, jnp.inf)
    # Ties are averaged, so that −y gets the opposite.
    return scales.mean(ordered / 2 + ends / 2, widths == jnp.min(widths))[0]
