"""A response with few values, such as classes or ratings.

Most rows can then lie exactly on a fit although it is poor, and the rest miss it by a step. That
miss is the noise, and another fit is made at its scale.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxmm._core.quantiles import low_median
from jaxmm._core.shapes import ByRow, Flag, RowMask, Scalar
from jaxmm._engine.problem.constants import SHARED
from jaxmm._engine.problem.task import Problem
from jaxmm._engine.tune.constants import TUNING


class Misses(NamedTuple):
    rows: RowMask  # those that miss by a step or two
    step: Scalar
    are_noise: Flag
    on_fit: RowMask


def misses(problem: Problem, errors: ByRow, scale: Scalar, most_rows: Flag) -> Misses:
    """Those of a fit that has these absolute `errors`, and this `scale`."""
    limit = jnp.maximum(SHARED.exact_margin**2 * problem.floor, SHARED.rejection * scale)
    off = problem.rows & (errors > limit)
    on_fit, y = problem.rows & ~off, problem.with_noise(problem.y)
    width = jnp.max(y, where=on_fit, initial=-jnp.inf) - jnp.min(y, where=on_fit, initial=jnp.inf)
    stuck = problem.coarse & (jnp.minimum(scale, width) <= problem.floor)
    step = low_median(errors, problem.counted(off))[0]
    near = off & (errors <= TUNING.coarse_steps * step)
    usual = problem.size(near)[0] >= TUNING.coarse_share * problem.n_rows
    return Misses(near, step, stuck & jnp.any(near) & (usual | most_rows), on_fit)
