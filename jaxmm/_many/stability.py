"""Stability selection: how often each column is selected across subsamples of the rows."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.lib.stride_tricks import sliding_window_view

from jaxmm._estimators.calibrate import calibrate
from jaxmm._estimators.calling import check_of
from jaxmm._host.messages import printable
from jaxmm._host.resources import require_memory
from jaxmm._inputs.arrays import is_integer, is_traced, on_host
from jaxmm._inputs.data import check_data
from jaxmm._inputs.folds import check_groups
from jaxmm._inputs.keywords import check_key, key_from_seed
from jaxmm._inputs.labels import check_rows
from jaxmm._many.checkpoint import describe_trouble
from jaxmm._many.fit_many import fit_many
from jaxmm._many.job import Implied
from jaxmm._many.keywords import is_count, without_partial
from jaxmm._records import limits
from jaxmm._records.request import ArrayLike
from jaxmm._records.status import Status
from jaxmm._results.fit import Fit
from jaxmm._results.result import defaults_of
from jaxmm._run.call import jit_if_needed

_MOST_LISTED = 10
_BYTES_A_ROW = 10  # of a subsample, both while it is drawn and in its fit


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Stability:
    """The result of `stability_selection`.

    Attributes:
        fits: the batched fit, one a subsample. `fits.mask` holds the rows of each.
    """

    fits: Fit

    @property
    def frequencies(self) -> np.ndarray:
        """(p,): the share of the subsamples that select each column, among those with a fit."""
        return self.within(0)

    def within(self, distance: int) -> np.ndarray:
        """(p,): the share that select any column at most `distance` places from each column.

        Neighbouring wavelengths stand in for each other, so a band can be stable although none of
        its channels is.
        """
        if not is_integer(distance) or distance < 0:
            raise ValueError(f"distance must be an integer of at least 0, not {distance!r}.")
        selected = np.asarray(self.fits.coef)[_has_fit(self.fits)] != 0
        distance = min(distance, selected.shape[1])
        padded = np.pad(selected, ((0, 0), (distance, distance)))
        return sliding_window_view(padded, 2 * distance + 1, axis=1).any(axis=-1).mean(axis=0)

    def __repr__(self) -> str:
        frequencies, names = self.frequencies, self.fits.feature_names
        top = np.argsort(-frequencies, kind="stable")[:_MOST_LISTED]
        title = f"Selection frequencies of {self.fits.estimator}"
        title += f" over {_has_fit(self.fits).sum()} subsamples, highest first:"
        lines = [f"{frequencies[j]:.2f}  {names[j] if names else f'x{j}'}" for j in top]
        more = [f"... and {len(frequencies) - len(top)} more"] * (len(frequencies) > len(top))
        return printable("\n  ".join([title, *lines, *more]))


def stability_selection(
    estimator: Callable[..., Fit],
    X: ArrayLike,
    y: ArrayLike,
    *,
    subsamples: int = 100,
    fraction: float = 0.5,
    groups: ArrayLike | None = None,
    key: Array | None = None,
    mask: ArrayLike | None = None,
    **keywords: Any,
) -> Stability:
    """Refit `estimator` on random subsamples of the rows, and count what it selects.

    Subsamples come in pairs from the two ends of one shuffle, so two halves share no row. Each is
    a row mask on the one X, and is tuned on its own unless `lam` is given.

    Args:
        estimator: one that selects, such as `mm_lasso` or `adaptive_mm_lasso`.
        X: (n, p) predictors.
        y: (n,) response.
        subsamples: how many to fit. A frequency's sampling error is about 0.5 / √subsamples.
        fraction: the share of the rows, or of the groups, in each; rounded down.
        groups: (n,) labels of rows that belong together, such as the scans of one sample. Whole
            groups are drawn, and jaxmm's estimators assign whole groups to their `folds` folds.
        key: PRNG key for the subsamples, and passed on to the estimator. The default is fixed.
        mask: (n,) booleans. False rows are in no subsample.
        **keywords: those of `fit_many`, such as `checkpoint`, and the estimator's.

    Raises:
        ValueError: on bad input, or if no subsample could be fitted.
    """
    if not is_integer(subsamples) or subsamples < 2:
        raise ValueError(f"subsamples must be an integer of at least 2, not {subsamples!r}.")
    limits.check(subsamples, limits.SUBSAMPLES, "subsamples")
    if not (isinstance(fraction, numbers.Real) and 0 < float(fraction) < 1):
        raise ValueError(f"fraction must lie between 0 and 1, but is {fraction!r}.")
    estimator, keywords = without_partial(estimator, keywords)
    if estimator is calibrate:
        raise ValueError(
            "calibrate selects no columns, so there is nothing to count. Pass mm_lasso, or look at"
            " the calibration's `importance`."
        )
    bound_key, bound_mask = keywords.pop("key", None), keywords.pop("mask", None)
    key, mask = bound_key if key is None else key, bound_mask if mask is None else mask
    # A function of the user's may mean something else by the name.
    if takes_groups := bool(check_of(estimator)) and "groups" in defaults_of(estimator):
        bound_groups = keywords.pop("groups", None)
        groups = bound_groups if groups is None else groups
    if is_traced((X, y, groups, key, mask)):
        raise ValueError(
            "stability_selection cannot be called inside jax.jit, jax.vmap or jax.grad. Call it"
            " outside them."
        )
    by_row = {name: keywords.get(name) for name in ("folds", "sample_weight", "noise")}
    check_rows({"X": X, "y": y, "groups": groups, "mask": mask} | by_row)
    # A NaN raises here, or it would cost half the subsamples their fit.
    _, y, rows = check_data(X, y, mask, by_row["sample_weight"])
    units = _units(groups, on_host(rows))
    masks = _draw(key, units, subsamples, fraction)
    # Fold labels leave nothing to assign, and a subsample of one group can only be split by row.
    is_dealt = takes_groups and is_count(keywords.get("folds", 0))
    if groups is not None and is_dealt and np.ptp(units[masks[0]]):
        keywords["groups"] = Implied(units)  # by the masks, as in the checkpoints of jaxmm 0.2
    fits = fit_many(estimator, X, y, mask=list(masks), key=key, **keywords)
    if not _has_fit(fits).any():
        raise ValueError(f"No subsample could be fitted. {describe_trouble(fits)}")
    return Stability(fits)


def _has_fit(fits: Fit) -> np.ndarray:
    return ~np.isin(fits.status, [status for status in Status if status.is_fault])


def _units(groups: Any, rows: np.ndarray) -> np.ndarray:
    """What each row is drawn as part of, counted from 0; -1 for a masked row."""
    if groups is None:
        return np.where(rows, np.cumsum(rows) - 1, -1)
    return check_groups(groups, "groups", rows)


def _draw(key: Any, units: np.ndarray, subsamples: int, fraction: float) -> np.ndarray:
    """(subsamples, n) row masks."""
    key = key_from_seed(0) if key is None else check_key(key)
    count = int(units.max(initial=-1)) + 1
    size = int(fraction * count + 1e-9)  # 0.29 * 100 falls just short of 29
    if size == 0:
        raise ValueError(
            f"A fraction of {fraction} of {count} rows or groups leaves none in a subsample."
            " Increase `fraction`, or add rows."
        )
    needed = _BYTES_A_ROW * int(subsamples) * len(units)
    require_memory(
        needed, f"{subsamples:,} subsamples of {len(units):,} rows", "Ask for fewer `subsamples`."
    )
    lots = on_host(_lots(((subsamples + 1) // 2, count), key))
    ranks = lots.argsort(axis=1, kind="stable").argsort(axis=1)
    drawn = np.stack([ranks < size, ranks >= count - size], axis=1).reshape(-1, count)
    return drawn[:subsamples, units] & (units >= 0)


@jit_if_needed(n_static=1)
def _lots(shape: tuple[int, int], key: Array) -> Array:
    # The folds are drawn from `key` folded with small numbers; these lots stay apart from them.
    return jax.random.bits(jax.random.fold_in(key, 2**31 - 1), shape, np.uint32)
