"""What any result says of new rows: by JAX for JAX's arrays, and otherwise by NumPy in float64.

A result gives its *rules*, which are methods `rule(xp, rows, ...)` with `xp` as NumPy or jax.numpy.
All else is here: the checks, the choice of `xp`, the batches and the warnings.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmm._host import forks
from jaxmm._host.messages import warn
from jaxmm._inputs.arrays import is_traced, on_host, place
from jaxmm._inputs.data import check_finite, check_new_rows
from jaxmm._inputs.labels import Names
from jaxmm._records.status import FitWarning
from jaxmm._results.result import Result, replaced, take
from jaxmm._run.call import jit_if_needed

_Rule = TypeVar("_Rule", bound=Callable[..., Any])
_FILL_IN = "with jaxmm.clean_cells(training_X).apply(X)."


def reads(*fields: str) -> Callable[[_Rule], _Rule]:
    """Hand a rule only these fields, so that no other is copied or differentiated."""

    def mark(rule: Any) -> Any:
        rule.fields = {"status", *fields}
        return rule

    return mark


def checked_answer(rule: Callable, model: Result, X: Any, *static: Any, noise: Any = None) -> Any:
    """`answer`, with an error for a NaN and a warning of faulty rows, unless X is traced."""
    X, names = check_new_rows(X, model._shape, model.feature_names), model.feature_names
    if is_traced(X):
        return answer(rule, model, X, *static, noise=noise)
    rows, cure = np.atleast_2d(on_host(X)), f"Drop that row, or fill the cell in {_FILL_IN}"
    check_finite(rows, "X", None, names, cure, for_fitting=False)
    faults = type(model)._faults
    if is_traced(lean := _only_read(model, rule, faults)) or not rows.size:
        return answer(rule, model, X, *static, noise=noise)
    if isinstance(X, Array) or is_traced(noise):
        result, found = answer(rule, model, X, *static, noise=noise), answer(faults, model, rows)
    else:  # in one go, so that spectra are repaired only once

        def both(model: Result, xp: Any, rows: Any, *others: Any) -> Any:
            return rule(model, xp, rows, *others), faults(model, xp, rows)

        result, found = _by_numpy(both, lean, rows, static, noise)
        result = result.squeeze(np.ndim(model.status)) if X.ndim == 1 else result
    _warn_of(found[0], found[1], rows, names)
    return result


def answer(rule: Callable, model: Result, X: Any, *static: Any, noise: Any = None) -> Any:
    """`rule(model, xp, rows, *static)`, and then any `noise`, for each model of a batch."""
    X, model = check_new_rows(X, model._shape, model.feature_names), _only_read(model, rule)
    if isinstance(X, Array) or is_traced((model, noise)):
        return _by_jax(rule, static, model, X, noise)
    result = _by_numpy(rule, model, np.atleast_2d(X), static, noise)
    return result.squeeze(np.ndim(model.status)) if X.ndim == 1 else result


def _only_read(model: Result, *rules: Callable) -> Result:
    """Without its names too, so that new ones need no new program."""
    read = {name for rule in rules for name in getattr(rule, "fields", vars(model))}
    return replaced(model, **dict.fromkeys(vars(model).keys() - read | {"feature_names"}))


def _by_numpy(rule: Callable, model: Result, X: np.ndarray, static: tuple, noise: Any) -> Any:
    model, noise = in_float64((model, noise))
    with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
        return _for_batch(np, rule, model, X.astype(np.float64, copy=False), static, noise)


@jit_if_needed(n_static=2)
def _by_jax(rule: Callable, static: tuple, model: Result, X: Array, noise: Array | None) -> Array:
    dtype = next(x.dtype for x in jax.tree.leaves(model) if x.dtype.kind == "f")
    rows, noise = jax.tree.map(lambda x: x.astype(dtype), (jnp.atleast_2d(X), noise))
    with jax.default_matmul_precision("highest"):
        result = _for_batch(jnp, rule, model, rows, static, noise)
    return result.squeeze(model.status.ndim) if X.ndim == 1 else result


def _for_batch(xp: Any, rule: Callable, model: Result, X: Any, static: tuple, noise: Any) -> Any:
    def one(model: Result, X: Any) -> Any:
        others = [] if noise is None else [xp.broadcast_to(noise, X.shape[:-1])]
        return rule(model, xp, model._rows(xp, X), *static, *others)

    own = np.shape(model.status)
    if model._broadcasts and (batch := np.broadcast_shapes(own, X.shape[:-2])):
        new_axes = [(None,) * (len(batch) - rank) for rank in (len(own), X.ndim - 2)]
        return one(take(model, new_axes[0]), X[new_axes[1]])
    return for_each(xp, one, model, own, X)


def for_each(xp: Any, one: Callable, model: Any, own: tuple[int, ...], X: Any) -> Any:
    """`one(model, X)` over a batch of models of the shape `own`, a batch of X, or both."""
    if not (batch := np.broadcast_shapes(own, X.shape[:-2])):
        return one(model, X)
    model = jax.tree.map(lambda x: xp.broadcast_to(x, batch + x.shape[len(own) :]), model)
    pairs = model, xp.broadcast_to(X, batch + X.shape[-2:])
    if xp is jnp:
        return functools.reduce(lambda inner, _: jax.vmap(inner), batch, one)(*pairs)
    if 0 in batch:  # a blank entry shows the shape of an answer
        blank = one(*jax.tree.map(lambda x: np.zeros(x.shape[len(batch) :], x.dtype), pairs))
        return jax.tree.map(lambda x: np.empty(batch + x.shape, x.dtype), blank)
    found = [one(*take(pairs, index)) for index in np.ndindex(batch)]
    return jax.tree.map(lambda *xs: np.reshape(xs, batch + xs[0].shape), *found)


def _warn_of(dead: np.ndarray, absurd: np.ndarray, rows: np.ndarray, names: Names | None) -> None:
    if dead.any():
        warn(
            f"Row {np.argwhere(dead)[0, -1]} of X is a dead scan (a flat spectrum), so its"
            f" prediction means nothing. X has {dead.sum()} such row(s), which the"
            " calibration's `outside(X)` marks. Measure them again, or drop them.",
            FitWarning,
        )
    elif absurd.any():
        first = tuple(np.argwhere(absurd)[0])
        warn(
            f"X holds {np.broadcast_to(rows, absurd.shape)[first]:g} at {place(first, names)}, far"
            f" beyond the values in the good training rows. {absurd.any(axis=-1).sum()} row(s) have"
            " such a value. The model's `outside(X)` marks the rows whose prediction cannot be"
            f" trusted. If the values are errors, repair them {_FILL_IN}",
            FitWarning,
        )


def in_float64(arrays: Any) -> Any:
    """On the host."""
    leaves, tree = jax.tree.flatten(arrays)
    leaves = [x.astype(np.float64) if x.dtype.kind == "f" else x for x in forks.device_get(leaves)]
    return jax.tree.unflatten(tree, leaves)
