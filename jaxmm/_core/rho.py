"""The bounded ρ functions, and their constants for an efficiency or a breakdown point.

Each ψ is a few polynomials in u = |t|/c, with robustbase's shapes and its meaning of c.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Polynomial, legendre, polynomial

_NODES, _NODE_WEIGHTS = legendre.leggauss(48)
_NORMAL_ENDS = 10.0  # no float64 sees the density beyond it


def _squared_ratio(t: Array, c: Array | float) -> Array:
    ratio = t / c
    one = ratio.dtype.type(1)
    # Clipping first keeps a residual of 1e30 from overflowing in the square.
    return jnp.square(lax.clamp(-one, ratio, one))


def rho(t: Array, c: Array | float) -> Array:
    """ρ(t) = 1 − (1 − (t/c)²)₊³, expanded so that small t loses no digits."""
    v = _squared_ratio(t, c)
    return v * (3 - v * (3 - v))


def weight(t: Array, c: Array | float) -> Array:
    """w(t) = (1 − (t/c)²)₊², which is ψ(t)/t scaled to w(0) = 1."""
    return jnp.square(1 - _squared_ratio(t, c))


def curvature(t: Array, c: Array | float) -> Array:
    """ψ′(t) scaled to 1 at t = 0: (1 − (t/c)²)₊ (1 − 5 (t/c)²)."""
    v = _squared_ratio(t, c)
    return (1 - v) * (1 - 5 * v)


def huber_weight(t: Array) -> Array:
    """min(1, c/|t|), with the c of 95% efficiency. No row's weight ever reaches 0."""
    return 1.345 / jnp.maximum(jnp.abs(t), 1.345)


@dataclasses.dataclass(frozen=True)
class Family:
    """A ρ that rises from 0 to 1."""

    name: str
    knots: tuple[float, ...] = dataclasses.field(repr=False)  # from 0 to where ψ ends
    # ψ between them, with ψ′(0) = 1, in powers of the distance from the knot before.
    pieces: tuple[tuple[float, ...], ...] = dataclasses.field(repr=False)

    @property
    def rejection_point(self) -> float:
        return self.knots[-1]

    @functools.cached_property
    def peak_curvature(self) -> float:
        """c² ρ″(0)."""
        return 1 / float(self._integrals[-1][0])

    def rho(self, t: Array, c: Array | float) -> Array:
        return self._at(
            t, c, [piece * self.peak_curvature for piece in self._integrals[:-1]], beyond=1
        )

    def weight(self, t: Array, c: Array | float) -> Array:
        """ψ(t)/t, scaled to 1 at t = 0."""
        u, straight = jnp.abs(t / c), self.knots[1]
        psi = jnp.maximum(self._at(t, c, self.pieces), 0)
        return jnp.where(u < straight, 1, psi / jnp.maximum(u, straight))

    def curvature(self, t: Array, c: Array | float) -> Array:
        """ψ′(t), scaled to 1 at t = 0."""
        return self._at(t, c, [polynomial.polyder(piece) for piece in self.pieces])

    def psi(self, t: Array, c: Array | float) -> Array:
        """ρ′(t)."""
        return (
            self.peak_curvature
            / c
            * jnp.clip(t / c, -self.rejection_point, self.rejection_point)
            * self.weight(t, c)
        )

    def for_breakdown(self, breakdown: float) -> float:
        """The c for which E ρ(Z) = `breakdown`, so that the M-scale is consistent at the normal."""
        return _root(self, Family._mean_gap, 1 - breakdown)

    def for_efficiency(self, efficiency: float) -> float:
        """The c for which (E ψ′(Z))² / E ψ(Z)² = `efficiency`."""
        return _root(self, Family._efficiency, efficiency)

    def moments(self, c: float) -> tuple[float, float]:
        """E ψ′(Z), which is E Zψ(Z), and E ψ(Z)²."""
        z, mass, psi = self._quadrature(c, self.pieces)
        psi *= self.peak_curvature / c
        return float(mass @ (z * psi)), float(mass @ psi**2)

    def _efficiency(self, c: float) -> float:
        slope, variance = self.moments(c)
        return slope**2 / variance

    def _mean_gap(self, c: float) -> float:
        """E (1 − ρ(Z))."""
        _, mass, integral = self._quadrature(c, self._integrals[:-1])
        return float(mass @ (1 - self.peak_curvature * integral))

    @functools.cached_property
    def _integrals(self) -> list[np.ndarray]:
        """Those of `pieces`, and then the constant that follows them."""
        integrals, level = [], 0.0
        for piece, width in zip(self.pieces, np.diff(self.knots), strict=True):
            integrals.append(polynomial.polyint(piece, k=level))
            level = float(polynomial.polyval(width, integrals[-1]))
        return [*integrals, np.array([level])]

    def _at(self, t: Array, c: Array | float, pieces: Sequence, beyond: float = 0) -> Array:
        u = jnp.abs(t / c)
        result = jnp.full_like(u, beyond)
        for start, end, piece in reversed(
            list(zip(self.knots, self.knots[1:], pieces, strict=False))
        ):
            distance, value = jnp.where(u < end, u - start, 0), jnp.zeros_like(u)
            for coefficient in reversed(piece):
                value = value * distance + float(coefficient)
            result = jnp.where(u < end, value, result)
        return result

    def _quadrature(self, c: float, pieces: Sequence) -> tuple[np.ndarray, ...]:
        """Points z ≥ 0 within ψ's support, their normal probabilities, and `pieces` there."""
        ends = np.minimum(c * np.array(self.knots), _NORMAL_ENDS)[:, None]
        half = np.diff(ends, axis=0) / 2
        z = ends[:-1] + half * (1 + _NODES)
        mass = half * _NODE_WEIGHTS * np.exp(-(z**2) / 2) * math.sqrt(2 / math.pi)
        parts = zip(z / c, self.knots, pieces, strict=False)
        values = [polynomial.polyval(u - start, piece) for u, start, piece in parts]
        return z.ravel(), mass.ravel(), np.concatenate(values)


class _Bisquare(Family):
    """In closed form, since the starts and the default losses spend their time here."""

    rho = staticmethod(rho)
    weight = staticmethod(weight)
    curvature = staticmethod(curvature)


@functools.lru_cache(maxsize=256)
def _root(family: Family, increasing: Callable[[Family, float], float], target: float) -> float:
    low, high = 0.01, 1e4
    for _ in range(48):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if increasing(family, middle) < target else (low, middle)
    return high


# Yohai and Zamar's ψ, in the polynomial form of Maronna, Martin and Yohai.
_DESCENT = Polynomial([0, -1.944, 0, 1.728, 0, -0.312, 0, 0.016])(Polynomial([2, 1]))
BISQUARE = _Bisquare("bisquare", (0, 1), ((0, 1, 0, -2, 0, 1),))
FAMILIES = {
    family.name: family
    for family in (
        BISQUARE,
        Family("optimal", (0, 2, 3), ((0, 1), tuple(_DESCENT.coef))),
        Family("hampel", (0, 1.5, 3.5, 8), ((0, 1), (1.5,), (1.5, -1 / 3))),
        # Koller and Stahel's, whose steepest descent is −1/2.
        Family("lqq", (0, 1, 2.5, 8), ((0, 1), (1, 1, -1 / 2), (11 / 8, -1 / 2, 1 / 22))),
    )
}
HALF = BISQUARE.for_breakdown(0.5)  # the constant of the default M-scale
