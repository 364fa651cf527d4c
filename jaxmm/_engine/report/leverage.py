"""The leverages of a fit, for its prediction intervals."""

import jax.numpy as jnp
from jax import lax

from jaxmm._core.arrays import dot, dot_transposed, pick, total
from jaxmm._core.shapes import ByRow, Coefs
from jaxmm._core.support import inverse_root
from jaxmm._engine.standardize.data import Standardized
from jaxmm._records.leverage import N_COLUMNS, ColumnLeverage

_RIDGE = 1e-5  # over each column's sum of squares; float32 resolves no less
_MOST_OWN = 0.9  # of its own prediction, that a row is taken to make


def measure_leverage(
    data: Standardized, coefs: Coefs, weights: ByRow, fitted: ByRow
) -> ColumnLeverage:
    """Held out, a row with the hat value h and the weight w has the leverage h / (1 − w h)."""
    problem, units = data.problem, data.units
    sizes = jnp.append(jnp.full_like(coefs[:1], jnp.inf), jnp.abs(coefs[1:]))  # the intercept first
    sizes, places = lax.top_k(jnp.pad(sizes, (0, N_COLUMNS)), 1 + N_COLUMNS)
    used = sizes > 0
    places = jnp.where(used, places, 1)
    design = jnp.where(used[None], jnp.take(problem.design, places, axis=1, mode="clip"), 0)
    gram = dot(design.T, weights[:, None] * design)
    diagonal = jnp.eye(len(gram), dtype=bool)
    root = inverse_root(jnp.where(diagonal, jnp.where(gram > 0, (1 + _RIDGE) * gram, 1), gram))
    own = total(jnp.square(dot_transposed(design, root)))[:, 0]
    per_unit = pick(jnp.append(units.intercept_column, 1 / units.x_scales), places)
    whitening = jnp.where(used, per_unit * units.noise, 0)[:, None] * root.T
    return ColumnLeverage(
        places[1:] - 1, whitening, own / (1 - jnp.minimum(weights * own, _MOST_OWN)), fitted
    )
