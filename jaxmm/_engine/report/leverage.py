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
    sizes = jnp.pad(jnp.abs(coefs[1:]), (0, N_COLUMNS))
    sizes, columns = lax.top_k(sizes, N_COLUMNS)
    columns = jnp.where(sizes > 0, columns, 0)
    used = jnp.append(True, sizes > 0)
    design = jnp.where(used[None], pick(problem.design.T, jnp.pad(1 + columns, (1, 0))).T, 0)
    gram = dot(design.T, weights[:, None] * design)
    ridge = jnp.where(jnp.diag(gram) > 0, _RIDGE * jnp.diag(gram), 1)
    root = inverse_root(gram + jnp.diag(ridge))
    own = total(jnp.square(dot_transposed(design, root)))[:, 0]
    per_unit = jnp.append(units.intercept_column, 1 / pick(units.x_scales, columns))
    whitening = jnp.where(used, per_unit * units.noise, 0)[:, None] * root.T
    return ColumnLeverage(
        columns, whitening, own / (1 - jnp.minimum(weights * own, _MOST_OWN)), fitted
    )
