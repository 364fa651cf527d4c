"""A Fit as text."""

import textwrap
from collections import Counter
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxmm._status import Status

if TYPE_CHECKING:
    from jaxmm._fit import Fit

_MOST_LISTED = 40
_WIDTH = 88


class Report(str):
    """Text that a notebook or prompt shows as it is, without quotes and escapes."""

    def __repr__(self) -> str:
        return str(self)


def brief(fit: "Fit") -> str:
    concrete = isinstance(fit.status, jax.Array | np.ndarray | np.generic)
    if not concrete or any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(fit)):
        return f"Fit({fit.estimator}, coef={fit.coef!r})"
    return "\n  ".join(_headline(jax.device_get(fit)))


def summary(fit: "Fit") -> str:
    fit = jax.device_get(fit)
    lines = _headline(fit)
    if np.ndim(fit.status):
        lines += ["", "For one data set's terms: jax.tree.map(lambda x: x[i], fit).summary()"]
        return Report("\n".join(lines))
    status = Status(int(fit.status))
    if not status.is_fault:
        lines += ["", *_terms(fit), "", _flagged(fit)]
    return Report("\n".join([*lines, textwrap.fill(status.message, _WIDTH)]))


def _headline(fit: "Fit") -> list[str]:
    p = fit.coef.shape[-1]
    if np.ndim(fit.status):
        counts = Counter(Status(int(code)).name for code in np.ravel(fit.status))
        return [
            f"{fit.estimator}: a batch of shape {fit.status.shape}, {p} columns",
            "status: " + ", ".join(f"{n} {name}" for name, n in counts.most_common()),
        ]
    status = Status(int(fit.status))
    title = f"{fit.estimator}: {np.sum(fit.mask)} rows, {p} columns"
    if status.is_fault:
        return [title, f"status: {status.name}"]
    chosen = "" if fit.path.cv_loss is None else " (cross-validated)"
    return [
        title,
        f"lambda = {fit.lam:.4g}{chosen}, scale = {fit.scale:.4g}",
        f"selected columns: {np.count_nonzero(fit.coef)}, flagged rows: {np.sum(fit.outliers)}",
        f"status: {status.name} after {fit.n_iter} steps",
    ]


def _terms(fit: "Fit") -> list[str]:
    coef = np.asarray(fit.coef, np.float64)
    selected = np.flatnonzero(coef)
    largest = np.argsort(-np.abs(coef * fit.column_scales)[selected], kind="stable")
    shown = np.sort(selected[largest[:_MOST_LISTED]])
    labels = fit.feature_names or [f"x{j}" for j in range(len(coef))]
    names = ["term", "(intercept)", *(" ".join(labels[j].splitlines()) for j in shown)]
    estimates = np.append(float(fit.intercept), coef[shown])
    columns = {"estimate": estimates}
    if fit.standard_errors is not None and fit.intercept_error is not None:
        errors = np.append(float(fit.intercept_error), fit.standard_errors[shown])
        columns["std. error"] = errors
        columns["2.5%"], columns["97.5%"] = estimates - 1.96 * errors, estimates + 1.96 * errors
    cells = [
        list(columns),
        *([f"{x:.5g}" for x in row] for row in zip(*columns.values(), strict=True)),
    ]
    width = max(map(len, names))
    lines = [
        name.ljust(width) + "".join(cell.rjust(13) for cell in row)
        for name, row in zip(names, cells, strict=True)
    ]
    if len(selected) > len(shown):
        lines.append(f"... and {len(selected) - len(shown)} smaller terms")
    if fit.standard_errors is not None and fit.lam > 0:
        lines += [
            "Intervals are asymptotic and take the selected columns as given. They ignore the",
            "selection and the shrinkage, so they are too narrow for weak or collinear terms.",
        ]
    return lines


def _flagged(fit: "Fit") -> str:
    rows = np.flatnonzero(fit.outliers)
    listed = ", ".join(map(str, rows[:_MOST_LISTED])) or "none"
    more = f" and {len(rows) - _MOST_LISTED} more" if len(rows) > _MOST_LISTED else ""
    return textwrap.fill(f"Flagged rows (from 0): {listed}{more}", _WIDTH, subsequent_indent="  ")
