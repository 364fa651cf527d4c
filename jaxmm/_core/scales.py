"""Robust scales along the last axis, which is kept. A mask holds booleans, or weights."""

import functools
import math
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmm._core import rho
from jaxmm._core.arrays import (
    Counts,
    Reduced,
    Values,
    divide,
    epsilon,
    indicator,
    total,
    totals,
    weigh,
)
from jaxmm._core.quantiles import median
from jaxmm._core.rho import BISQUARE, Family

NORMAL_QUARTILE = NormalDist().inv_cdf(0.75)
_MOST_STEPS = 100


class MScale(NamedTuple):
    """The equation mean ρ(r/s) = `breakdown`, for the bisquare with this `constant`."""

    breakdown: Array
    constant: Array


def mean(x: Values, mask: Counts) -> Reduced:
    """The mean of the entries in `mask`, or 0 if there is none."""
    return divide(*totals(weigh(mask, x), indicator(mask, x)))


def m_scale(
    r: Values,
    mask: Counts,
    b: Array | float,
    c: Array | float,
    guess: Array | float = 1.0,
    family: Family = BISQUARE,
    most_steps: int = _MOST_STEPS,
) -> Reduced:
    """inf{s > 0 : mean ρ(r/s) ≤ b}, which is 0 when no more than a share b of r is non-zero.

    A caller that iterates anyway can move its `guess` by a few steps at a time.
    """
    size = jnp.where(mask, jnp.abs(r), 0) / c
    guess = jnp.broadcast_to(jnp.asarray(guess, r.dtype), (*size.shape[:-1], 1))
    counts, b = indicator(mask, r), jnp.asarray(b, r.dtype)
    return _solve_scale(family, most_steps, size, counts, b, guess)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solve_scale(
    family: Family, most_steps: int, size: Array, counts: Array, b: Array, guess: Array
) -> Array:
    """Solve Σ counts (ρ(size/s) − b) = 0 by Newton steps on log s, safeguarded by bisection."""
    # Newton doubles the correct digits, so the step after one this small is within rounding.
    tolerance = 0.1 * math.sqrt(epsilon(size))
    limits = jnp.finfo(size.dtype)

    def refine(state: tuple[Array, ...]) -> tuple[Array, ...]:
        s, low, high, _, step = state
        t = jnp.minimum(size / jnp.maximum(s, limits.tiny), family.rejection_point)
        terms = family.rho(t, 1.0), family.psi(t, 1.0) * t, indicator(size > 0, t)
        spent, slope, nonzero, n = totals(*(counts * x for x in terms), counts)
        target = b * n
        excess, zero = spent - target, nonzero <= target
        low, high = jnp.where(excess > 0, s, low), jnp.where(excess > 0, high, s)
        move = jnp.clip(excess / jnp.maximum(slope, 1e-20), -2.0, 2.0)
        newton = s * jnp.exp(move)
        # A long run of clipped steps, as from a poor guess, also falls back on bisection.
        trusted = (newton >= low) & (newton <= high) & ((jnp.abs(move) < 2) | (step < 3))
        trusted &= step < _MOST_STEPS // 3
        settled = zero | (jnp.abs(move) < tolerance) | ~(high > low * (1 + 4 * epsilon(size)))
        bisected = jnp.where(settled, s, jnp.sqrt(low) * jnp.sqrt(high))
        s = jnp.where(zero, 0, jnp.where(trusted, newton, bisected))
        return s, low, high, jnp.all(settled), step + 1

    low = jnp.full_like(guess, 4 * float(limits.tiny))
    high = jnp.full_like(guess, float(limits.max) / 8)
    start: tuple[Array, ...] = jnp.clip(guess, low, high), low, high, jnp.array(False), jnp.int32(0)
    return lax.while_loop(lambda state: ~state[3] & (state[4] < most_steps), refine, start)[0]


@_solve_scale.defjvp
def _solve_scale_jvp(
    family: Family, most_steps: int, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Array, Array]:
    """ds = (Σ ψ(t) d size − s d target) / Σ ψ(t) t, by the implicit function theorem."""
    s = _solve_scale(family, most_steps, *primals)
    (size, counts, b, _), (d_size, d_counts, d_b, _) = primals, tangents
    t = jnp.minimum(divide(size, s), family.rejection_point)
    psi = counts * family.psi(t, 1.0)
    d_target = total(counts * d_b + (b - family.rho(t, 1.0)) * d_counts)
    return s, (total(psi * d_size) - s * d_target) * divide(1.0, total(psi * t))


def truncated_squares(r: Values, mask: Counts) -> tuple[Reduced, Values]:
    """s₀ = median |r| and min((r/s₀)², 9), the parts of a τ-scale about zero."""
    s0 = median(jnp.abs(r), mask)
    return s0, jnp.square(jnp.clip(divide(r, s0), -3, 3))


def tau_about_zero(r: Values, mask: Counts) -> Reduced:
    """s₀ √mean(min((r/s₀)², 9)) with s₀ = median |r|."""
    s0, squares = truncated_squares(r, mask)
    return s0 * jnp.sqrt(mean(squares, mask))


def tau_maronna_zamar(r: Values, mask: Counts) -> Reduced:
    """The τ-scale about a weighted mean (constants 4.5 and 3), consistent at the normal."""
    centred = r - median(r, mask)
    s0 = median(jnp.abs(centred), mask)
    t = jnp.clip(divide(centred, s0), -10, 10)
    weights = jnp.where(mask, rho.weight(t, 4.5), 0)
    t -= divide(total(weights * t), total(weights))
    cut, normal = 3 * NORMAL_QUARTILE, NormalDist()
    expected = 2 * ((1 - cut**2) * normal.cdf(cut) - cut * normal.pdf(cut) + cut**2) - 1
    return s0 * jnp.sqrt(mean(jnp.minimum(jnp.square(t), 9), mask) / expected)


def corrected_scale(r: Values, mask: Counts, df: Reduced) -> Reduced:
    """Maronna and Yohai's scale for the residuals of an S-fit with `df` degrees of freedom."""
    share = df / total(mask.astype(r.dtype))
    b = jnp.clip((1 - share) / 2, 0.25, 0.5)
    knots = [0.25 + k / 128 for k in range(33)]
    constants = [BISQUARE.for_breakdown(knot) for knot in knots]
    c = jnp.interp(b, jnp.array(knots, r.dtype), jnp.array(constants, r.dtype))
    s = m_scale(r, mask, b, c)
    t = jnp.clip(divide(r, s), -c, c)
    psi = t * rho.weight(t, c)
    inflation = divide(mean(psi**2, mask), mean(rho.curvature(t, c), mask) * mean(psi * t, mask))
    return s * (1 + share / 2 * jnp.maximum(inflation, 0))
