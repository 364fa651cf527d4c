"""One grid of λ, solved in every fold and cross-validated."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxmm._core.shapes import ByLam, Flag, Integer, RowMask, Scalar
from jaxmm._engine.problem.task import Lanes, Task
from jaxmm._engine.solve.screening import descend_screened
from jaxmm._engine.tune.validation import Validation, validate
from jaxmm._records.request import Controls, Settings


class Sweep(NamedTuple):
    """The solutions along a grid, and how well they predict."""

    lams: ByLam
    lanes: Lanes
    validation: Validation
    scale: Scalar  # the one they were solved at
    n_steps: Integer
    converged: Flag
    absorbed: RowMask | None = None  # rows that a search passed through, and missed far out of fold

    @property
    def least_scale(self) -> Scalar:
        """Out of fold, at any λ."""
        return jnp.min(self.validation.scale)


def sweep(
    task: Task, lams: ByLam, scale: Scalar, starts: Lanes, settings: Settings, controls: Controls
) -> Sweep:
    found = descend_screened(task, task.fold_lams(lams), scale, starts, controls)
    validation = validate(task, found.lanes, scale, settings, controls.m_scale)
    return Sweep(lams, found.lanes, validation, scale, found.n_steps, found.converged)


def unswept(starts: Lanes, scale: Scalar) -> Sweep:
    """What a loop over sweeps begins with."""
    zeros = jnp.zeros(starts.coefs.shape[1], scale.dtype)
    unscored = Validation(zeros, zeros, zeros + scale, zeros)
    no_rows = jnp.zeros(starts.fitted.shape[-1], bool)
    return Sweep(zeros, starts, unscored, scale, jnp.int32(0), jnp.array(True), no_rows)
