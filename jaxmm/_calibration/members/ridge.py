"""The dense members: two weighted ridges for each pretreatment."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxmm._calibration import krylov
from jaxmm._calibration.constants import STACKING
from jaxmm._calibration.krylov import FoldsByColumn, FoldsByRow
from jaxmm._calibration.members.kind import Kind, Members
from jaxmm._calibration.samples import Plan, Samples, Trust
from jaxmm._core.arrays import (
    ByRow,
    Cells,
    Integer,
    Scalar,
    divide,
    dot,
    dot_transposed,
    epsilon,
    pick,
    total,
)
from jaxmm._core.batching import over_batch
from jaxmm._records.request import Arguments
from jaxmm._results.domain import RidgeLeverage

_LEAST_SPREAD = 1e-3  # over the mean; a column below it is not blown up to the size of the others


class _Ridge(NamedTuple):
    coefs: FoldsByColumn
    level: Float[Array, ""]
    errors: ByRow
    inflation: ByRow
    scalings: Float[Array, "p"]
    lam: Float[Array, ""]


class Ridges(Kind):
    """A plain ridge and a band ridge for the first pretreatment, then for the second, and so on."""

    name = "ridge"
    refitted = True

    def names(self, plan: Plan) -> tuple[str, ...]:
        return (self.name, "band_ridge") * len(plan.pretreatments)

    def fit(
        self, plan: Plan, arguments: Arguments, samples: Samples, trust: Trust, others: Members
    ) -> Members:
        each = samples.spectra, jnp.arange(len(samples.spectra), dtype=jnp.int32)
        pairs = over_batch(lambda x: _fit_pair(x[0], x[1], samples, trust), each)
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), pairs)

    def leverage(
        self, samples: Samples, trust: Trust, own: Members, fitted: ByRow
    ) -> RidgeLeverage:
        """That of the plain ridge that predicts best."""
        best = lax.argmin(dot(jnp.square(own.errors[::2]), trust.votes), 0, jnp.int32)
        return _leverage(samples, trust, best, pick(own.lam[::2], best), fitted)


def best_plain_errors(samples: Samples, counts: ByRow) -> ByRow:
    """The held-out errors of the best ridge with these weights, on raw or standardised columns.

    A loud stretch of noise drowns the first kind, and a long empty baseline the second.
    """
    weights = jnp.where(samples.folds, counts[None], 0)

    def errors_of(X: Cells) -> Float[Array, "2 n"]:
        X = _in_range(X, samples)[0]
        spreads = _spreads(X, weights)
        both = jnp.stack([jnp.ones_like(spreads), divide(1, spreads)])
        return lax.map(lambda x: _cross_validate(X, weights, x, samples, counts).errors, both)

    errors = over_batch(errors_of, samples.spectra).reshape(-1, len(counts))
    return pick(errors, lax.argmin(dot(jnp.abs(errors), counts), 0, jnp.int32))


def _leverage(
    samples: Samples, trust: Trust, choice: Integer, lam: Scalar, fitted: ByRow
) -> RidgeLeverage:
    """All folds share `lam`, so that their leverages can be compared."""
    X, unit = _in_range(pick(samples.spectra, choice), samples)
    weights = jnp.where(samples.folds, (trust.weights * samples.counts)[None], 0)
    folds, steps = len(weights), min(STACKING.directions, X.shape[1])  # whatever the padding
    space = krylov.bidiagonalize(
        X, samples.y, weights, jnp.ones((folds, X.shape[1]), X.dtype), steps
    )
    identity = jnp.broadcast_to(jnp.eye(steps, dtype=X.dtype)[:, None], (steps, folds, steps))
    whitening = krylov.whitened(space, jnp.full((folds, 1), lam), identity).transpose(1, 2, 0)

    def of_fold(parts: tuple[Array, ...]) -> RidgeLeverage:
        return RidgeLeverage(choice, *parts, lam, fitted, fitted)  # type: ignore[call-arg]

    parts = space.means, space.scalings, space.directions, whitening
    with jax.default_matmul_precision("highest"):
        by_fold = lax.map(lambda x: of_fold(x).of(jnp, X), parts)
    by_fold *= divide(total(weights), total(weights)[:1])  # as if each fold had all the rows
    whole, stretch = of_fold(tuple(x[0] for x in parts)), pick(samples.stretches, choice) / unit
    restored = functools.partial(samples.channels.restored, jnp)
    return whole._replace(
        centre=restored(whole.centre / stretch),
        scalings=restored(whole.scalings * stretch),
        axes=restored(whole.axes),
        held_out=jnp.sum(jnp.where(samples.held_out, by_fold, 0), axis=0),
    )


def _spreads(X: Cells, weights: FoldsByRow) -> FoldsByColumn:
    spreads = jnp.sqrt(krylov.moments(X, weights)[1])
    return spreads + _LEAST_SPREAD * jnp.mean(spreads, axis=1, keepdims=True)


def _in_range(X: Cells, samples: Samples) -> tuple[Cells, Scalar]:
    """The usable rows in a unit in which no square overflows, and that unit."""
    X = jnp.where(samples.usable[:, None], X, 0)
    unit = jnp.maximum(jnp.max(jnp.abs(X)), jnp.finfo(X.dtype).tiny)
    return X / unit, unit


def _fit_pair(X: Cells, choice: Array, samples: Samples, trust: Trust) -> Members:
    """A ridge on the columns as they are, and one that learns which bands matter.

    The second begins on standardised columns. Each refit then scales a column by the root mean
    square of the coefficients around it, as Grandvalet's adaptive ridge (1998) does with the
    column's own. Each fold learns its scalings from its own rows.
    """
    X, unit = _in_range(X, samples)
    weights = jnp.where(samples.folds, (trust.weights * samples.counts)[None], 0)
    spreads = _spreads(X, jnp.where(samples.folds, trust.votes[None], 0))

    def refit(scalings: FoldsByColumn, turn: Array) -> tuple[FoldsByColumn, _Ridge]:
        ridge = _cross_validate(X, weights, scalings, samples, trust.votes)
        relevance = jnp.where(turn == 0, 1, jnp.sqrt(_blurred(jnp.square(ridge.coefs * spreads))))
        return divide(relevance, spreads), ridge

    turns = jnp.arange(2 + STACKING.band_refits, dtype=jnp.int32)
    _, ridges = lax.scan(refit, jnp.ones_like(spreads), turns)
    ridges = jax.tree.map(lambda x: jnp.stack([x[0], x[-1]]), ridges)
    return Members(
        choice=jnp.stack([choice, choice]),
        coef=ridges.coefs[:, 0] / unit,
        level=ridges.level,
        errors=ridges.errors,
        inflation=ridges.inflation,
        weights=jnp.stack([trust.weights, trust.weights]),
        column_scales=divide(unit, ridges.scalings),
        lam=ridges.lam,
        status=jnp.zeros(2, jnp.int32),
        n_iter=jnp.full(2, _steps(X), jnp.int32),
    )


def _cross_validate(
    X: Cells, weights: FoldsByRow, scalings: FoldsByColumn, samples: Samples, votes: ByRow
) -> _Ridge:
    """The ridges of a grid of λ, averaged by how well they predict held-out rows."""
    ends = math.log10(STACKING.largest_lam), math.log10(STACKING.smallest_lam)
    lams = jnp.logspace(*ends, STACKING.n_lams, dtype=X.dtype)
    space = krylov.bidiagonalize(X, samples.y, weights, scalings, _steps(X))
    path = krylov.coordinates(krylov.triangulate(space, lams[None]))
    predictions = jnp.einsum("kfl,kfn->fln", path, space.scores, precision="highest")
    errors = samples.y[None, None] - space.level[..., None] - predictions
    errors = jnp.sum(jnp.where(samples.held_out[:, None], errors, 0), axis=0)

    # A fold's λ is chosen by the rows of the other folds, so that its errors are not flattered.
    votes = jnp.where(samples.folds, votes[None], 0)
    losses = dot_transposed(votes, jnp.square(errors)) + epsilon(X) ** 2
    shares = jax.nn.softmax(-STACKING.temper * total(votes) / 2 * jnp.log(losses))
    along = total(path * shares[None])[..., 0]
    coefs = space.scalings * jnp.einsum("kf,fkp->fp", along, space.directions, precision="highest")
    lam = jnp.exp(dot(shares, jnp.log(lams)))
    leverages = krylov.leverages(X, space, lam[:, None])
    own_errors, own_leverages = (
        jnp.sum(jnp.where(samples.held_out, x, 0), axis=0) for x in (dot(shares, errors), leverages)
    )
    level = space.level[0, 0] - dot(coefs[0], space.means[0])
    return _Ridge(coefs, level, own_errors, jnp.sqrt(1 + own_leverages), space.scalings[0], lam[0])


def _steps(X: Cells) -> int:
    return min(STACKING.directions, *X.shape)


def _blurred(x: FoldsByColumn) -> FoldsByColumn:
    """A Gaussian average along the channels, by way of a few bumps and not a p×p matrix."""
    places = jnp.linspace(0, 1, x.shape[1], dtype=x.dtype)
    knots = jnp.linspace(0, 1, round(2 / STACKING.band) + 1, dtype=x.dtype)
    distances = (places[None] - knots[:, None]) / STACKING.band
    # Cut off, since numbers near underflow slow a CPU down.
    bumps = jnp.where(jnp.abs(distances) < 4, jnp.exp(-jnp.minimum(distances**2, 16)), 0)
    coverage = dot(total(bumps)[:, 0], bumps)
    return dot(dot_transposed(x, bumps), bumps) / coverage[None]
