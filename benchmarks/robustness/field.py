"""`calibrate` on real spectra with the faults that files from the field have.

Each figure is the test error with the fault, over that on the same spectra without it. If the
fault destroys columns, those are dropped from both. Two fifths of each set are the test rows.
"""

import warnings

import numpy as np
import pandas as pd

import jaxmm

from ..accuracy.calibration import read_sets
from ..common.datasets import add_data_argument
from ..common.reporting import command_line, load, print_table, save
from ..common.scenarios import FIRST_SEED

MOST_ROWS = 250


def spikes(X, rng, rows, widest=3):
    X, height = X.copy(), np.median(np.ptp(X, axis=1))
    for i in np.flatnonzero(rows & (rng.random(len(X)) < 0.3)):
        j = rng.integers(X.shape[1])
        cells = X[i, j : j + rng.integers(1, widest + 1)]
        cells += height * 10 ** rng.uniform(-1, 1) * rng.uniform(0.5, 1, len(cells))
    return X


def stretch(X):
    """A twelfth of the channels, past the middle."""
    return np.abs(np.arange(X.shape[1]) / X.shape[1] - 0.7) < 1 / 24


def noise(X, rng, level):
    return X + stretch(X) * level * X.std(axis=0).mean() * rng.normal(size=X.shape)


def sorted_as_text(X):
    return pd.DataFrame(X, columns=[f"{960 + j}nm" for j in range(X.shape[1])]).sort_index(axis=1)


# Each makes the faulty spectra from X, a generator and the training rows; and whether it destroys.
FAULTS = {
    "Spikes in 30% of all spectra": (lambda X, rng, train: spikes(X, rng, True), False),
    "The same in new spectra only": (lambda X, rng, train: spikes(X, rng, ~train), False),
    "A first point of 0": (lambda X, rng, _: X * (np.arange(X.shape[1]) > 0), False),
    "An ID and a temperature": (
        lambda X, rng, _: np.c_[np.arange(len(X)), X, rng.normal(25, 3, len(X))],
        False,
    ),
    "Labels sorted as text": (lambda X, rng, _: sorted_as_text(X), False),
    "Bands filled with -9999": (lambda X, rng, _: np.where(stretch(X), -9999, X), True),
    "A stretch of loud noise": (lambda X, rng, _: noise(X, rng, 3), True),
    "A stretch of noise a tenth as loud": (lambda X, rng, _: noise(X, rng, 0.3), True),
}


def error(X, y, numbers) -> float:
    train = numbers % 5 < 3
    model = jaxmm.calibrate(X, y, mask=train, folds=numbers // 5 % 5)
    return float(np.sqrt(np.mean(np.square(y - model.predict(X))[~train])))


def measure(X, y, numbers) -> dict[str, float]:
    X, y, numbers = (x[:: -(-len(y) // MOST_ROWS)] for x in (X, y, numbers))
    clean = error(X, y, numbers), error(X[:, ~stretch(X)], y, numbers)
    rng = np.random.default_rng(FIRST_SEED)
    return {
        name: error(spoil(X, rng, numbers % 5 < 3), y, numbers) / clean[destroys]
        for name, (spoil, destroys) in FAULTS.items()
    }


def main() -> None:
    add_data_argument(parser := command_line(__doc__))
    args = parser.parse_args()
    path = args.results / "field.json"
    if not args.report:
        warnings.simplefilter("ignore", UserWarning)
        save(path, {name: measure(*data) for name, data in read_sets(args.data).items()})
    results, rows = load(path, required=True), []
    for fault in FAULTS:
        ratios = {name: x[fault] for name, x in results.items()}
        worst = max(ratios, key=ratios.get)
        rows.append([fault, f"{np.median([*ratios.values()]):.2f}", f"{ratios[worst]:.2f}", worst])
    print_table("Error with a fault, over without it", ["Fault", "Median", "Worst", "Set"], rows)


if __name__ == "__main__":
    main()
