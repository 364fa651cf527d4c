"""The data sets of the guard, in five suites. A trial is one fit."""

import functools
import itertools
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..common import faults, hard, ordinary, scenarios
from ..common.datasets import FOLDS
from ..common.ordinary import Case
from ..robustness.breakdown import DESIGNS
from . import real_sets

SUITES = ("scenarios", "hard", "ordinary", "breakdown", "real")


class Trial(NamedTuple):
    suite: str
    case: str
    number: int  # within its case and round
    seed: int
    draw: Callable[[], tuple[Case, dict]]  # the data, and the fit's keywords

    @property
    def key(self) -> str:
        return f"{self.suite}; {self.case}; {self.seed}; {self.number}"


def trials(seed: int, folder: Path) -> Iterator[Trial]:
    """One round. The real sets are left out if `folder` does not hold them."""

    def made(suite: str, case: str, number: int, make: Callable) -> Trial:
        # No two trials share their random numbers, or the standard errors would be too small.
        stream = seed, zlib.crc32(case.encode()), number
        return Trial(suite, case, number, seed, lambda: (make(np.random.default_rng(stream)), {}))

    for scenario, setting in itertools.product(scenarios.SCENARIOS, ("normal", "t3", "outliers")):
        for number, size in enumerate((0, 0.5, 1, 1.5, 2, 3, 5, 10)):
            make = functools.partial(_scenario, scenario, setting, size)
            yield made("scenarios", f"{scenario}, {setting}", number, make)
    for suite, cases, count in (("hard", hard.CASES, 10), ("ordinary", ordinary.CASES, 5)):
        for (name, make), number in itertools.product(cases.items(), range(count)):
            yield made(suite, name, number, make)
    for kind, share in itertools.product(faults.KINDS, (0.1, 0.25, 0.4)):
        for number, design in enumerate(DESIGNS):
            make = functools.partial(hard.from_faults, design, kind, share)
            yield made("breakdown", f"{kind}, {share:.0%}", number, make)
    for path, fold in itertools.product(sorted((folder / "real").glob("*.npz")), range(FOLDS)):
        spoil = (seed + fold) % 2 == 1
        draw = functools.partial(_real, path, seed, fold, spoil)
        yield Trial("real", path.stem + ", spoilt" * spoil, fold, seed, draw)


def _scenario(scenario: int, setting: str, size: float, rng: np.random.Generator) -> Case:
    errors, outlier = "t3" if setting == "t3" else "normal", size if setting == "outliers" else None
    data = scenarios.draw(scenarios.SCENARIOS[scenario], rng, errors, outlier)
    rows = np.arange(len(data.y))
    return Case(*data[:4], np.where((rows < len(rows) // 10) & (outlier is not None), -1, rows))


def _real(path: Path, seed: int, fold: int, spoil: bool) -> tuple[Case, dict]:
    X, y, numbers = real_sets.read(path)
    numbers = np.random.default_rng(seed).permutation(numbers.max() + 1)[numbers]
    train, inner = numbers % FOLDS != fold, numbers // FOLDS % FOLDS
    given = real_sets.spoilt(y, train, seed + fold) if spoil else y
    samples = np.where(given == y, numbers, -1)
    return Case(X[train], given[train], X[~train], y[~train], samples[train]), {
        "folds": inner[train]
    }
