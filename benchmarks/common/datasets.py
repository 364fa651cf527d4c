"""The two sets of spectra, their outer folds, and the measure of prediction error on them."""

import argparse
import math
from pathlib import Path
from statistics import NormalDist

import numpy as np

from .scenarios import FIRST_SEED

SPECTRA = ("glass", "gasoline")
GENES = "eyedata", "liver_toxicity", "riboflavin"  # the real sets that are not spectra
GLASS_CHANNELS = range(15, 501)
FOLDS = 5


def add_data_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--data",
        type=Path,
        default=Path("../shared/data"),
        help="folder of glass.csv and gasoline.csv (default: %(default)s)",
    )


def read_spectra(name: str, folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """X and y: PbO on channels 15 to 500 for glass, octane on all wavelengths for gasoline."""
    path = folder / f"{name}.csv"
    if not path.exists():
        raise SystemExit(f"{path} does not exist: pass the folder that holds it as --data.")
    header, *lines = path.read_text().splitlines()
    table = dict(zip(header.split(","), np.loadtxt(lines, delimiter=",").T, strict=True))
    if name == "glass":
        return np.column_stack([table[f"ch{j}"] for j in GLASS_CHANNELS]), table["PbO"]
    y = table.pop("octane")
    return np.column_stack(list(table.values())), y


def outer_folds(n: int, split: int) -> np.ndarray:
    """A fold label a row. Split 0 puts row i in fold i mod 5; the others shuffle that."""
    labels = np.arange(n) % FOLDS
    return np.random.default_rng(FIRST_SEED + split).permutation(labels) if split else labels


def tau_scale(residuals: np.ndarray) -> float:
    """The Maronna-Zamar τ-scale, as robustbase's scaleTau2.

    It is the yardstick for jaxmm and its peers alike, so it does not rely on `jaxmm.tau_scale`.
    """
    median, normal = np.median(residuals), NormalDist()
    spread = np.median(np.abs(residuals - median))
    weights = np.maximum(1 - ((residuals - median) / (4.5 * spread)) ** 2, 0) ** 2
    centred = (residuals - np.average(residuals, weights=weights)) / spread
    b = 3 * normal.inv_cdf(0.75)
    consistency = 2 * ((1 - b**2) * normal.cdf(b) - b * normal.pdf(b) + b**2) - 1
    return float(spread * math.sqrt(np.mean(np.minimum(centred**2, 9)) / consistency))
