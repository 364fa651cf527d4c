"""Whether a change to the engine has cost accuracy, or doubts that were deserved.

It fits the paper's scenarios, the hard and the ordinary cases, a sample of the breakdown grid and
the real sets, and compares the run with a saved one. For fresh seeds, pass a new --first-seed both
before the change and after it:

    python -m benchmarks.accuracy.guard --first-seed 77 --name before
    python -m benchmarks.accuracy.guard --first-seed 77 --against before

Runs on the same seeds are compared fit by fit. Runs on other seeds can be compared too, with larger
standard errors. The exit status is 1 if a suite has lost more than three standard errors.
"""

import os
import warnings
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

import jaxmm

from ..common import controls
from ..common.datasets import add_data_argument
from ..common.ordinary import Case
from ..common.reporting import command_line, load, positive, print_table, save
from ..common.scenarios import FIRST_SEED
from ..robustness.breakdown import BROKEN, STATUS
from . import real_sets
from ._suites import SUITES, Trial, trials

SIGNIFICANT = 3  # standard errors; the guard makes thirty comparisons


class Score(NamedTuple):
    error: float  # the test RMSE
    control: float  # that of PLS on a real set, and otherwise of a Lasso, on the good rows alone
    remarks: int  # the bits of the doubts, with `STATUS` for a status
    flagged: float  # the share of the good rows
    steps: int
    overlooked: float  # the share of the bad rows that are not flagged

    @property
    def broken(self) -> bool:
        return self.error > BROKEN * self.control

    @property
    def warns(self) -> bool:
        """`MANY_OUTLIERS` is information, and true of a sound fit to such data."""
        return bool(self.remarks & ~jaxmm.Doubt.MANY_OUTLIERS.value)


# In per cent. Less is better in each.
MEASURES = {
    "Error": lambda score: 100 * np.log(score.error / score.control),
    "Broken": lambda score: 100 * score.broken,
    "Broken and silent": lambda score: 100 * (score.broken and not score.warns),
    "Sound, but warns": lambda score: 100 * (score.warns and not score.broken),
    "Good rows flagged": lambda score: 100 * score.flagged,
    "Bad rows not flagged": lambda score: 100 * score.overlooked,
}


def control_error(data: Case, folds: np.ndarray | None = None) -> float:
    good = data.samples >= 0
    if folds is None:
        coef = controls.lasso(data.X[good], data.y[good], grid=25)
        predictions = coef[0] + data.X_test @ coef[1:]
    else:
        y, train, folds = (np.pad(x, (0, len(data.y_test))) for x in (data.y, good, folds))
        predictions = real_sets.pls(np.r_[data.X, data.X_test], y, train, folds)[len(good) :]
    return float(np.sqrt(np.mean((data.y_test - predictions) ** 2)))


def measure(trial: Trial, estimator: str, known: dict) -> Score:
    data, keywords = trial.draw()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = getattr(jaxmm, estimator)(data.X, data.y, **keywords)
        error = np.sqrt(np.mean((data.y_test - fit.predict(data.X_test)) ** 2))
    control = known[trial.key][1] if trial.key in known else control_error(data, **keywords)
    outliers, good = np.asarray(fit.outliers), data.samples >= 0
    shares = np.mean(outliers[good]), np.sum(~outliers & ~good) / max(np.sum(~good), 1)
    flagged, overlooked = (round(float(x), 2) for x in shares)
    remarks = int(fit.doubts) | STATUS * bool(fit.status)
    error, control = (float(f"{x:.4g}") for x in (error, control))
    return Score(error, control, remarks, flagged, int(fit.n_iter), overlooked)


def run(chosen: Iterable[Trial], estimator: str, known: dict) -> dict:
    """`known` is any earlier run, whose controls need not be fitted again."""
    os.environ.setdefault("JAXMM_COMPILE", "never")  # the shapes are too many to repay it
    return {trial.key: measure(trial, estimator, known) for trial in chosen}


def change(new: dict, old: dict, name: str) -> tuple[float, float]:
    """The mean change of a measure, and its standard error. The cases are fixed strata."""
    paired, strata = new.keys() <= old.keys(), defaultdict(lambda: ([], []))
    for side, results in enumerate((new, {key: old[key] for key in new} if paired else old)):
        for key, score in results.items():
            strata[key.rsplit("; ", 2)[0]][side].append(MEASURES[name](Score(*score)))
    means, variances, sizes = [], [], []
    for after, before in (pair for pair in strata.values() if all(pair)):
        samples = [np.subtract(after, before)] if paired else [after, np.negative(before)]
        means.append(sum(np.mean(x) for x in samples))
        variances.append(sum(np.var(x) / max(len(x) - 1, 1) for x in samples))
        sizes.append(len(after))
    shares = np.divide(sizes, sum(sizes))
    return float(shares @ means), float(np.sqrt(shares**2 @ variances))


def grouped(results: dict, depth: int) -> dict[str, dict]:
    """By suite at `depth` 1, and by case at 2."""
    groups = defaultdict(dict)
    for key, score in results.items():
        groups["; ".join(key.split("; ")[:depth])][key] = score
    return groups


def report(new: dict, old: dict, depth: int = 1) -> bool:
    """Also says whether anything is lost beyond the noise."""
    rows, lost, earlier = [], False, grouped(old, depth)
    for group, results in grouped(new, depth).items():
        scores, cells = [Score(*score) for score in results.values()], []
        for name, of in MEASURES.items():
            level = np.mean([of(score) for score in scores])
            cell = f"{np.exp(level / 100):.2f}" if name == "Error" else f"{level:.1f}%"
            if group in earlier:
                mean, error = change(results, earlier[group], name)
                worse = mean > SIGNIFICANT * error
                cell += f" ({mean:+.1f} ± {error:.1f}{' LOSS' * worse})"
                lost |= worse
            cells.append(cell)
        rows.append([group, len(scores), *cells, round(np.mean([x.steps for x in scores]))])
    print_table(
        "The guard",
        ["Data", "Fits", *MEASURES, "Steps"],
        rows,
        "The error is a geometric mean, over that of a control which is given only the good rows."
        f" Over {BROKEN:g}, a fit is broken. In brackets: the change in per cent, with its"
        " standard error.",
    )
    return lost


def main() -> None:
    parser = command_line(__doc__)
    add_data_argument(parser)
    parser.add_argument("--name", default="latest", help="under which this run is saved")
    parser.add_argument("--against", default="reference", help="the saved run to compare with")
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument("--rounds", type=positive, default=3, help="of some 700 fits, one a seed")
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=SUITES)
    parser.add_argument("--estimator", default="mm_lasso")
    parser.add_argument("--cases", action="store_true", help="one line for each case")
    args = parser.parse_args()
    path, other = (args.results / "guard" / f"{x}.json" for x in (args.name, args.against))
    old = load(other)
    if not args.report:
        seeds = range(args.first_seed, args.first_seed + args.rounds)
        chosen = (x for seed in seeds for x in trials(seed, args.data) if x.suite in args.suites)
        save(path, run(chosen, args.estimator, old))
    raise SystemExit(report(load(path, required=True), old, 1 + args.cases))


if __name__ == "__main__":
    main()
