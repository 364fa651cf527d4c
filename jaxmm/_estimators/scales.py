"""The public robust scales."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxmm._core import scales
from jaxmm._core.rho import BISQUARE
from jaxmm._host import forks
from jaxmm._inputs.arrays import as_numbers
from jaxmm._inputs.data import centre, check_finite, working_dtype
from jaxmm._records.request import ArrayLike
from jaxmm._run.call import jit_if_needed


def m_scale(r: ArrayLike, *, breakdown: float = 0.5) -> Array:
    """The bisquare M-scale about zero: the s that solves mean ρ(rᵢ/(c s)) = `breakdown`.

    c makes it consistent for the standard deviation at the normal. It is 0 when no more than that
    share of `r` is non-zero. It is differentiable in `r`.

    Args:
        r: (..., n) residuals. The scale is taken along the last axis.
        breakdown: the share of outliers it withstands, in (0, 0.5].
    """
    if not 0 < breakdown <= 0.5:
        raise ValueError(f"breakdown must be above 0 and at most 0.5, not {breakdown!r}.")
    return _m_scale(float(breakdown), _check(r))


def tau_scale(r: ArrayLike, *, center: bool = True) -> Array:
    """A τ-scale, robust and efficient, along the last axis of `r` (..., n).

    Args:
        r: residuals.
        center: True gives Maronna and Zamar's scale about a robust mean, which is consistent at the
            normal (robustbase's `scaleTau2`). False gives s₀ √mean(min((r/s₀)², 9)) with
            s₀ = median |r|, which also sees bias (the cross-validation loss of mmlasso).
    """
    return _tau_scale(bool(center), _check(r))


def _check(r: ArrayLike) -> Array:
    r = as_numbers(r, "r")
    if r.ndim == 0 or r.shape[-1] == 0:
        raise ValueError(f"r must hold residuals along its last axis, but has shape {r.shape}.")
    check_finite(r, "r", None, None, "Drop that entry.", for_fitting=False)
    return forks.device_put(centre(r, working_dtype(r), None, shift=False).values)


@jit_if_needed(n_static=1)
def _m_scale(breakdown: float, r: Array) -> Array:
    c = BISQUARE.for_breakdown(breakdown)
    return _of_finite(lambda r, mask: scales.m_scale(r, mask, breakdown, c), r)


@jit_if_needed(n_static=1)
def _tau_scale(center: bool, r: Array) -> Array:
    return _of_finite(scales.tau_maronna_zamar if center else scales.tau_about_zero, r)


def _of_finite(scale: Callable[[Array, Array], Array], r: Array) -> Array:
    finite = jnp.isfinite(r)
    return jnp.where(
        jnp.all(finite, axis=-1), scale(jnp.where(finite, r, 0), finite)[..., 0], jnp.nan
    )
