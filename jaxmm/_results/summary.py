"""A result as text."""

import textwrap
from collections import Counter
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxmm._host import forks
from jaxmm._host.messages import printable
from jaxmm._inputs.arrays import is_traced, on_host
from jaxmm._records.status import Doubt, Status

if TYPE_CHECKING:
    from jaxmm._results.fit import Fit
    from jaxmm._results.result import Result

_MOST_LISTED = 40
_WIDTH = 88
NO_VALUES = (
    "A fit has no values to show while it is traced inside jax.jit or jax.vmap. Return it from"
    " there first."
)


def root_mean_square(errors: Any, weights: Any) -> float:
    """√(Σ w e² / Σ w) over the rows that have a weight, or NaN if none has."""
    used = np.asarray(weights) > 0
    errors, weights = (np.asarray(x, np.float64)[used] for x in (errors, weights))
    if not used.any():
        return np.nan
    size = np.abs(errors).max() or 1.0  # which keeps the square of a sentinel in range
    return float(size * np.sqrt(np.average(np.square(errors / size), weights=weights)))


def row_weights(model: Any) -> np.ndarray:
    """What each row of a fit or calibration counts for in its figures."""
    return np.asarray(model.mask if model.sample_weight is None else model.sample_weight, float)


def rmsecv(model: Any) -> tuple[float, float]:
    """Over all rows, and over the unflagged ones."""
    errors, weights = model.held_out_residuals, row_weights(model)
    return root_mean_square(errors, weights), root_mean_square(errors, weights * ~model.outliers)


class Summary(str):
    """Text that a notebook or prompt shows as it is, without quotes and escapes."""

    def __str__(self) -> str:
        return printable(self)

    __repr__ = __str__


def brief(result: "Result") -> str:
    if not holds_estimates(result):
        return f"{type(result).__name__}({result.estimator}, scale={result.scale!r})"
    return printable("\n  ".join(_headline(forks.device_get(result))))


def summarize(result: "Result") -> str:
    if not holds_estimates(result):
        raise ValueError(NO_VALUES)
    result = forks.device_get(result)
    lines = _headline(result)
    doubts = [textwrap.fill(f"{x.name}: {x.message}", _WIDTH) for x in doubted(result)]
    if np.ndim(result.status):
        hint = "To see the details of data set i, call fits[i].summary()."
        return Summary("\n".join([*lines, *doubts, "", hint]))
    status = Status(int(result.status))
    if not status.is_fault:
        lines += ["", *result._details(), "", _flagged(result)]
    return Summary("\n".join([*lines, textwrap.fill(status.message, _WIDTH), *doubts]))


def doubted(fit: "Result") -> dict[Doubt, np.ndarray]:
    """Each doubt that was raised, and the positions in the flattened batch where it was."""
    flags = np.ravel(0 if fit.doubts is None else fit.doubts)
    return {doubt: np.flatnonzero(flags & doubt) for doubt in Doubt if np.any(flags & doubt)}


def column_labels(names: tuple[str, ...] | None, p: int) -> list[str]:
    """The names, each on one line and free of control characters, or x0, x1, ... without any."""
    if names is None:
        return [f"x{j}" for j in range(p)]
    return list(map(one_line, names))


def first_few(items: np.ndarray, most: int) -> str:
    more = f" and {len(items) - most} more" * (len(items) > most)
    return (", ".join(map(str, items[:most])) or "none") + more


def one_line(name: object) -> str:
    return "".join(c if c.isprintable() else " " for c in str(name))


def selected_by_size(fit: "Fit") -> np.ndarray:
    """The selected columns, from the largest term to the smallest as the penalty sees them."""
    selected = np.flatnonzero(fit.coef)
    sizes = np.abs(np.asarray(fit.coef, np.float64) * fit.column_scales)
    return selected[np.argsort(-sizes[selected], kind="stable")]


def holds_estimates(fit: "Result") -> bool:
    """Not so under a trace, nor once `jax.tree.map` has put shapes or the like in the leaves."""
    if is_traced(fit) or not isinstance(fit.status, jax.Array | np.ndarray | np.generic):
        return False
    status = on_host(fit.status)
    return status.dtype.kind == "i" and bool(np.isin(status, list(Status)).all())


def _headline(result: "Result") -> list[str]:
    (*batch, p), name = result._shape, result.estimator
    doubts = [f"{len(x)} " * bool(batch) + f"{doubt.name}" for doubt, x in doubted(result).items()]
    if batch:
        counts = Counter(Status(int(code)).name for code in np.ravel(result.status))
        lines = [f"{name}: a batch of shape {tuple(batch)}, {p} columns"]
        lines += ["status: " + ", ".join(f"{n} {name}" for name, n in counts.most_common())]
    else:
        status = Status(int(result.status))
        lines = [f"{name}: {np.sum(result.mask)} rows, {p} columns"]
        lines += [f"status: {status.name}"] if status.is_fault else result._outcome()
    return lines + ["doubts: " + ", ".join(doubts)] * bool(doubts)


def rmsecv_line(fit: "Result") -> str:
    if fit.held_out_residuals is None:
        return "no RMSECV, since this fit holds no cross-validated residuals"
    return "RMSECV = {:.4g} over all rows, {:.4g} over the unflagged ones".format(*rmsecv(fit))


def penalty_line(fit: "Fit") -> str:
    if fit.path.cv_loss is None:
        return f"lambda = {fit.lam:.4g}" if fit.lam else "no penalty"
    lams = fit.path.lams
    # A smaller λ might have done better still, which the user can try.
    edge = ", the smallest tried" if 0 < fit.lam == lams.min() < lams.max() else ""
    return f"lambda = {fit.lam:.4g} (cross-validated{edge})"


def term_lines(fit: "Fit") -> list[str]:
    coef = np.asarray(fit.coef, np.float64)
    selected = selected_by_size(fit)
    shown = np.sort(selected[:_MOST_LISTED])
    labels = column_labels(fit.feature_names, len(coef))
    names = ["term", "(intercept)", *(labels[j] for j in shown)]
    estimates = np.append(float(fit.intercept), coef[shown])
    columns = {"estimate": estimates}
    if fit.standard_errors is not None and fit.intercept_error is not None:
        errors = np.append(float(fit.intercept_error), fit.standard_errors[shown])
        columns["std. error"] = errors
        margins = NormalDist().inv_cdf(0.975) * errors
        columns["2.5%"], columns["97.5%"] = estimates - margins, estimates + margins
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


def _flagged(fit: "Result") -> str:
    rows = np.flatnonzero(fit.outliers)
    listed = first_few(rows, _MOST_LISTED)
    text = textwrap.fill(f"Flagged rows (from 0): {listed}", _WIDTH, subsequent_indent="  ")
    return text + "\njaxmm.report(model, X, y) lists them by name." * bool(len(rows))
