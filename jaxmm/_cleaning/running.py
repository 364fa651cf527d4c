"""From checked arrays to the cleaning and back.

An eager call pads to a bucket and shares the fits' cache of programs. It takes offsets off and puts
the replacements in on the host, so that no good cell is ever rounded.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmm._cells import learning, repairing
from jaxmm._cells.repairing import Relations
from jaxmm._host import forks
from jaxmm._inputs.arrays import AnyArray, on_host
from jaxmm._inputs.padding import grown
from jaxmm._inputs.precision import centre, check_range, working_dtype
from jaxmm._programs import eager, notice
from jaxmm._programs.buckets import bucket
from jaxmm._programs.eager import device_of, is_plain, jax_arrays

_LARGEST_CUTOFF = 1e12  # as good as infinity, but 0 times it is 0


def learn(X: AnyArray, mask: AnyArray, cutoff: AnyArray) -> tuple[Any, Relations]:
    """The centres and the relations of the columns."""
    dtype, arrays = working_dtype(X), jax_arrays((X, mask, cutoff))
    if not is_plain(arrays):
        return _learn_traced(centre(X, dtype, None, shift=False).values, mask, cutoff)
    X, mask, device = on_host(X), on_host(mask), device_of(arrays)
    check_range(np.nan_to_num(X, posinf=0, neginf=0), "X", mask, dtype)
    values, origin = centre(X, dtype, mask, shift=True)
    shape, p = bucket(X.shape, penalised=True), X.shape[1]
    cutoff = np.asarray(min(float(on_host(cutoff)), _LARGEST_CUTOFF), dtype)
    learnt = _run(
        learning.learn, device, grown(values, shape, 0), grown(mask, shape[:1], 0), cutoff
    )
    medians, relations = jax.tree.map(lambda x: x[..., :p].copy() if x.ndim else x, learnt)
    medians = origin.sum(axis=0, dtype=np.float64) + medians
    centres = np.stack([medians, medians - medians.astype(dtype)]).astype(dtype)
    return forks.device_put((centres, relations), device) if arrays else (centres, relations)


def clean(
    centres: Any, relations: Relations, X: AnyArray, mask: AnyArray | None = None
) -> tuple[Any, Any]:
    """X with its flagged cells replaced, and those flags, for one cleaner or a batch."""
    arrays, is_jax = jax_arrays((centres, relations, X, mask)), isinstance(X, Array)
    if plain := is_plain(arrays):
        centres, relations, X, mask = forks.device_get((centres, relations, X, mask))
    rows = X if X.ndim > 1 else X.reshape(1, -1)
    if not jnp.issubdtype(X.dtype, jnp.floating):
        rows = rows.astype(centres.dtype if is_jax else np.float64)
    mask = np.ones(rows.shape[-2], bool) if mask is None else mask
    clean_all: Any = functools.partial(_clean_each, device_of(arrays)) if plain else _clean_traced
    values, flagged = (
        x if X.ndim > 1 else x[..., 0, :] for x in clean_all(centres, relations, rows, mask)
    )
    if plain and is_jax:
        return forks.device_put((values, flagged), device_of(arrays))
    return values, flagged


def _clean_each(
    device: Any, centres: np.ndarray, relations: Relations, X: np.ndarray, mask: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    *cleaners, X = _broadcast(np, centres, relations, X)
    values, flagged = X.copy(), np.zeros(X.shape, bool)
    for index in np.ndindex(X.shape[:-2]):
        cleaner = jax.tree.map(operator.itemgetter(index), cleaners)
        found, replacements = _repair(device, values[index], *cleaner)
        flagged[index] = found & mask[:, None]
        values[index][flagged[index]] = replacements[flagged[index]]
    return values, flagged


def _repair(
    device: Any, X: np.ndarray, centres: np.ndarray, relations: Relations
) -> tuple[np.ndarray, np.ndarray]:
    dtype, medians = working_dtype(centres), centres.sum(axis=0, dtype=np.float64)
    centred = centre(X.astype(np.float64) - medians, dtype, None, shift=False).values
    (n, p), shape = X.shape, bucket(X.shape, penalised=True)
    padded = jax.tree.map(
        lambda x: (grown(x, (*x.shape[:-1], shape[1]), 0) if x.ndim else x).astype(dtype), relations
    )
    flagged, replacements = _run(repairing.repair, device, padded, grown(centred, shape, 0))
    return flagged[:n, :p], replacements[:n, :p] + medians


def _run(function: Callable[..., Any], device: Any, *arguments: Any) -> Any:
    return eager.run(function, (), arguments, device, compiled=eager.wants_compiler_for(arguments))


def _broadcast(xp: Any, centres: Any, relations: Relations, X: Any) -> tuple[Any, Relations, Any]:
    """Give the cleaners and the data sets the same batch axes, by NumPy or by JAX."""
    own = centres.shape[:-2]
    batch = np.broadcast_shapes(own, X.shape[:-2])
    centres, relations = jax.tree.map(
        lambda x: xp.broadcast_to(x, batch + x.shape[len(own) :]), (centres, relations)
    )
    return centres, relations, xp.broadcast_to(X, batch + X.shape[-2:])


@notice.announced_jit
def _learn_traced(X: Array, mask: Array, cutoff: Array) -> tuple[Array, Relations]:
    cutoff = jnp.minimum(cutoff.astype(X.dtype), _LARGEST_CUTOFF)
    medians, relations = learning.learn(*lax.stop_gradient((X, mask, cutoff)))
    medians = jnp.where(cutoff > 0, medians, jnp.nan)  # a bad cutoff cannot raise here
    return jnp.stack([medians, jnp.zeros_like(medians)]), relations


@notice.announced_jit
def _clean_traced(
    centres: Array, relations: Relations, X: Array, mask: Array
) -> tuple[Array, Array]:
    def clean_one(centres: Array, relations: Relations, X: Array) -> tuple[Array, Array]:
        high, low = centres[:1], centres[1:]
        # The barrier keeps XLA from adding up the two terms first.
        centred = lax.optimization_barrier(lax.stop_gradient(X).astype(high.dtype) - high) - low
        flagged, replacements = repairing.repair(relations, centred)
        flagged &= mask[:, None]
        return jnp.where(flagged, (replacements + low + high).astype(X.dtype), X), flagged

    centres, relations, X = _broadcast(jnp, centres, relations, X)
    clean_all: Callable[..., tuple[Array, Array]] = clean_one
    for _ in X.shape[:-2]:
        clean_all = jax.vmap(clean_all)
    return clean_all(centres, relations, X)
