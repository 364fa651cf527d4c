"""A response with few values, such as classes or ratings.

Most rows can then lie exactly on a fit although it is poor, and the rest miss it by a step. That
miss is the noise, and another fit is made at its scale.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmm._core.partitions import leaders_by_value, leading
from jaxmm._core.quantiles import count, low_median
from jaxmm._solvers.problem import Problem

_MOST_VALUES, _ROWS_PER_VALUE = 10, 3
_NEAR = 2.5  # steps
_USUAL = 0.1  # a smaller share of the rows that miss are outliers, unless most rows are preferred


class Misses(NamedTuple):
    rows: Array  # (n,), those that miss by a step or two
    step: Array
    are_noise: Array


def has_few_values(y: Array, rows: Array) -> Array:
    n_values = count(leading(leaders_by_value(y, rows), rows))
    return (n_values <= jnp.minimum(_MOST_VALUES, count(rows) // _ROWS_PER_VALUE))[0]


def is_one_value(problem: Problem, rows: Array) -> Array:
    y = problem.with_noise(problem.y)
    width = jnp.max(y, where=rows, initial=-jnp.inf) - jnp.min(y, where=rows, initial=jnp.inf)
    return width <= problem.floor


def misses(problem: Problem, r: Array, off: Array, most_rows: Array) -> Misses:
    """Those among the rows that are `off` an exact fit, whose residuals are `r`."""
    step = low_median(jnp.abs(r), problem.counted(off))[0]
    near = off & (jnp.abs(r) <= _NEAR * step)
    usual = problem.size(near)[0] >= _USUAL * problem.size(problem.rows)[0]
    return Misses(near, step, problem.coarse & jnp.any(near) & (usual | most_rows))
