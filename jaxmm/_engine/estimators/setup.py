"""What a penalised estimator sets out with."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxmm._core.shapes import ByLam, FoldRows, Scalar
from jaxmm._engine.problem.task import Task, make_task
from jaxmm._engine.standardize.data import Standardized
from jaxmm._engine.standardize.objectives import allowed_columns, make_loss, make_penalty
from jaxmm._engine.starts.candidates import Starts, find_starts
from jaxmm._records.request import Arguments, Controls, Settings


class Setup(NamedTuple):
    settings: Settings
    arguments: Arguments
    data: Standardized
    task: Task  # on all the rows
    starts: Starts
    # The user's, in standardised units. None stands for what has to be found.
    lam: Scalar | ByLam | None
    scale: Scalar | None
    init: Float[Array, "folds 1 k"] | None

    @property
    def controls(self) -> Controls:
        return self.arguments.controls

    def with_controls(self, controls: Controls) -> "Setup":
        return self._replace(arguments=self.arguments._replace(controls=controls))


def start(arguments: Arguments, data: Standardized, rows: FoldRows) -> Starts:
    """Each fold's starts, among the rows that have a vote, unless the user has given one."""
    allowed, voters = allowed_columns(arguments, data), data.copies.voters
    if arguments.init is None:
        problem, rows = data.problem.among(voters), rows & voters[None, None]
        equation = arguments.controls.m_scale
        return find_starts(problem, data.basis, rows, allowed, data.geometry, equation)
    coefs = jnp.where(allowed, data.units.from_user(*arguments.init), 0)
    coefs = jnp.broadcast_to(coefs, (len(rows), 1, len(coefs)))
    return Starts(coefs, coefs, coefs, jnp.full((), jnp.inf, coefs.dtype))


def set_up(
    settings: Settings, arguments: Arguments, data: Standardized, rows: FoldRows, starts: Starts
) -> Setup:
    loss = make_loss(settings.model, settings.family, arguments, data)
    penalty, lam_unit = make_penalty(settings.model, arguments, data)
    return Setup(
        settings,
        arguments,
        data,
        make_task(data.problem, data.basis, loss, penalty, rows),
        starts,
        None if arguments.lam is None else arguments.lam * lam_unit,
        None if arguments.scale is None else arguments.scale / data.units.of_scale,
        None if arguments.init is None else starts.sparse,
    )
