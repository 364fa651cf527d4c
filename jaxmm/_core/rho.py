"""Tukey's bisquare, scaled to rise from 0 to 1, and its tuning constants."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array


def _squared_ratio(t: Array, c: Array | float) -> Array:
    # Clipping first keeps a residual of 1e30 from overflowing in the square.
    return jnp.square(jnp.clip(t / c, -1, 1))


def rho(t: Array, c: Array | float) -> Array:
    """ρ(t) = 1 − (1 − (t/c)²)₊³, expanded so that small t loses no digits."""
    v = _squared_ratio(t, c)
    return v * (3 - v * (3 - v))


def weight(t: Array, c: Array | float) -> Array:
    """w(t) = (1 − (t/c)²)₊², which is ψ(t)/t scaled to w(0) = 1."""
    return jnp.square(1 - _squared_ratio(t, c))


def psi(t: Array, c: Array | float) -> Array:
    """ψ(t) = ρ′(t) = 6 t w(t) / c²."""
    return 6 / c * jnp.clip(t / c, -1, 1) * weight(t, c)


def curvature(t: Array, c: Array | float) -> Array:
    """ψ′(t) scaled to 1 at t = 0: (1 − (t/c)²)₊ (1 − 5 (t/c)²)."""
    v = _squared_ratio(t, c)
    return (1 - v) * (1 - 5 * v)


def constant_for_breakdown(breakdown: float) -> float:
    """The c for which E ρ(Z) = `breakdown`, so that the M-scale is consistent at the normal."""
    return _root(lambda c: breakdown - _normal_mean([0, 3, -3, 1], c, tail=1))


def constant_for_efficiency(efficiency: float) -> float:
    """The c for which (E ψ′(Z))² / E ψ(Z)² = `efficiency`."""

    def shortfall(c: float) -> float:
        slope = _normal_mean([1, -6, 5], c)
        variance = c**2 * _normal_mean([0, 1, -4, 6, -4, 1], c)
        return slope**2 / variance - efficiency

    return _root(shortfall)


def _normal_mean(polynomial: list[int], c: float, tail: float = 0) -> float:
    """E f(Z), where f is a polynomial in (Z/c)² inside [−c, c] and `tail` outside."""
    inside = math.erf(c / math.sqrt(2))
    edge = 2 * math.exp(-(c**2) / 2) / math.sqrt(2 * math.pi)
    mean, moment = tail * (1 - inside), inside
    for k, coefficient in enumerate(polynomial):
        mean += coefficient * moment
        moment = ((2 * k + 1) * moment - c * edge) / c**2
    return mean


def _root(increasing: Callable[[float], float]) -> float:
    low, high = 0.1, 1e4
    for _ in range(60):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if increasing(middle) < 0 else (low, middle)
    return high
