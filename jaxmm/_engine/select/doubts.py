"""The doubts that a search raises."""

import jax.numpy as jnp

from jaxmm._core.arrays import pick
from jaxmm._core.shapes import Flag, Integer, Scalar
from jaxmm._engine.problem.flags import flag
from jaxmm._engine.problem.task import Task
from jaxmm._engine.select.constants import SELECTION
from jaxmm._engine.tune.sweep import Sweep
from jaxmm._records.doubts import Doubt


def doubts_of_search(task: Task, found: Sweep, proven: Scalar) -> Integer:
    """`proven` is a scale that a sparse start has kept on held-out rows."""
    scale, null = found.least_scale, found.validation.scale[0]
    # A ridge is not meant to be sparse, nor a fit that takes in a minority to be the tightest.
    beaten = (scale > SELECTION.beaten * proven) & task.penalty.selects
    weak = is_weak(scale, jnp.maximum(null, 1), task.problem.n_rows)  # the MAD of y is 1
    doubts = flag(Doubt.SPARSER_FIT, beaten) | flag(Doubt.WEAK_FIT, weak)
    return jnp.where(jnp.any(task.minority), 0, doubts)


def is_weak(scale: Scalar, null: Scalar, n_rows: Scalar) -> Flag:
    """Against the scale of a constant. A scale has a relative error near 1/√n, and is given one."""
    return scale * (1 - 1 / jnp.sqrt(jnp.maximum(n_rows, 1))) > SELECTION.weak * null


def misses_the_best(given: Sweep, automatic: Sweep) -> Flag:
    """Whether the automatic grid found a better λ beyond an end of the user's."""
    best = pick(automatic.lams, automatic.validation.leader)
    beyond = (best < jnp.min(given.lams)) | (best > jnp.max(given.lams))
    return beyond & (given.least_scale > SELECTION.missed * automatic.least_scale)
