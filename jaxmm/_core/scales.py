"""Order statistics and robust scales, along an axis that is kept. A mask may hold weights."""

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
from jaxmm._core.rho import BISQUARE, Family

_MOST_SORTED = 2048
_TIE = 16  # sums of weights are equal within this many rounding errors
NORMAL_QUARTILE = NormalDist().inv_cdf(0.75)
_MOST_STEPS = 100


def kth_smallest(x: Array, mask: Array, k: Array, axis: int = -1) -> Array:
    """The value of rank `k`, from 0, among the entries of `x` in `mask`. `axis` is kept.

    With weights it is the largest entry that has no more than the weight `k` below it.

    Floats order like their bit patterns, so the answer is found by counting, which XLA does many
    times faster than it sorts.
    """
    if _is_sorted(x, mask):
        return _ranked(x, mask, k, axis)
    weights, mask = mask, mask.astype(bool)
    width = 8 * x.dtype.itemsize
    unsigned = jnp.dtype(f"uint{width}")
    sign = unsigned.type(1 << (width - 1))
    bits = lax.bitcast_convert_type(lax.stop_gradient(x), unsigned)
    keys = jnp.where(bits >= sign, ~bits, bits | sign)
    keys = jnp.where(mask, keys, ~unsigned.type(0))
    # Only a count along the last axis is vectorised.
    along = (lax.broadcast_to_rank(a, keys.ndim).swapaxes(axis, -1) for a in (keys, weights, k))
    found = _kth_key(*along).swapaxes(axis, -1)
    # Reading the value from x, not from its bits, keeps it differentiable.
    return jnp.max(
        jnp.where(keys <= found, jnp.where(mask, x, -jnp.inf), -jnp.inf), axis, keepdims=True
    )


def _kth_key(keys: Array, weights: Array, k: Array) -> Array:
    """The largest integer with at most `k` of the `keys` below it, two bits at a time."""

    def decide_digit(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        found, unit = state
        trials = [found + digit * unit for digit in (1, 2, 3)]
        if weights.dtype == bool:
            below = totals(*((keys < trial).astype(jnp.int32) for trial in trials))
        else:  # a running sum of floats would miss ties
            below = [total(weigh(keys < trial, weights)) for trial in trials]
        for trial, amount in zip(trials, below, strict=True):
            found = jnp.where(amount <= k, trial, found)
        return found, unit >> 2

    width = 8 * keys.dtype.itemsize
    start = jnp.zeros_like(keys[..., :1]), jnp.asarray(keys.dtype.type(1 << (width - 2)))
    return lax.fori_loop(0, width // 2, decide_digit, start)[0]


def _is_sorted(x: Array, mask: Array) -> bool:
    return x.size <= _MOST_SORTED and mask.dtype == bool


def _ranked(x: Array, mask: Array, ranks: Array, axis: int) -> Array:
    ordered = jnp.sort(jnp.where(mask, x, jnp.inf), axis, stable=False)
    return jnp.take_along_axis(ordered, lax.broadcast_to_rank(ranks, x.ndim), axis, mode="clip")


def count(mask: Array, axis: int = -1) -> Array:
    """The number of true entries along `axis`, or the sum of the weights. `axis` is kept."""
    return jnp.sum(mask, axis, keepdims=True, dtype=jnp.int32 if mask.dtype == bool else mask.dtype)


def count_each(*masks: Array, axis: int = -1) -> list[Array]:
    """`count` for several boolean masks, as one kernel."""
    return totals(*(mask.astype(jnp.int32) for mask in masks), axis=axis)


def reaching(x: Array, mask: Array, amount: Array, axis: int = -1) -> Array:
    """The least entry with `amount` of `mask` at or below it. `axis` is kept."""
    if mask.dtype == bool:
        return kth_smallest(x, mask, jnp.ceil(amount).astype(jnp.int32) - 1, axis)
    return kth_smallest(x, mask, amount * (1 - _TIE * epsilon(mask)), axis)


def low_median(x: Array, mask: Array, axis: int = -1) -> Array:
    """The lower of the middle entries in `mask`, or 0 if there is none. `axis` is kept."""
    n = count(mask, axis)
    return jnp.where(n > 0, reaching(x, mask, n.astype(x.dtype) / 2, axis), 0)


def median(x: Array, mask: Array, axis: int = -1) -> Array:
    """The median of the entries in `mask`, or 0 if there is none. `axis` is kept."""
    n = count(mask, axis)
    if _is_sorted(x, mask):
        low, high = (_ranked(x, mask, rank >> 1, axis) for rank in (n - 1, n))
        return jnp.where(n > 0, low / 2 + high / 2, 0)
    low = low_median(x, mask, axis)
    above = jnp.where(x > low, mask, jnp.zeros((), mask.dtype))
    next_up = jnp.min(jnp.where(above, x, jnp.inf), axis, keepdims=True)
    whole = n if mask.dtype == bool else n * (1 - _TIE * epsilon(mask))
    high = jnp.where((2 * count(above, axis) >= whole) & (n > 0), next_up, low)
    return low / 2 + high / 2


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
