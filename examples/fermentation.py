"""Calibrate ethanol on real infrared spectra with some wrong references, and then a whole batch.

The spectra follow a fermentation, and the references are by HPLC. They come with the package
chemotools, and are from Cabaneros Lopez and others, "Transforming data into information: a parallel
hybrid model for real-time state estimation in lignocellulose ethanol fermentations".
"""

import time
import warnings
from typing import Any

import jax
import numpy as np
from chemotools.datasets import load_fermentation_test
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LassoLarsCV
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

import jaxmm

MISTAKE = 15.0  # g/L
DRAWS = 64

# The scans have no time stamps, so we take them as evenly spaced, and give each sample the nearest.
scans, hplc = load_fermentation_test()
hours, ethanol = hplc["time"].to_numpy(), hplc["ethanol"].to_numpy()
nearest = np.rint(hours / hours.max() * (len(scans) - 1)).astype(int)
X = scans.loc[nearest, 950:1550].to_numpy()


def names(samples: np.ndarray) -> str:
    return ", ".join(f"{hour:.1f} h" for hour in hours[samples]) or "none"


def rmsep(model: Any, test: np.ndarray) -> float:
    """The root mean square error of prediction."""
    return np.sqrt(np.mean((model.predict(X[test]) - ethanol[test]) ** 2))


def plain_lasso(y: np.ndarray, test: np.ndarray) -> Pipeline:
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return make_pipeline(StandardScaler(), LassoLarsCV()).fit(X[~test], y[~test])


# One fit. Every fourth sample is held out as a test, and three of the others are spoilt.
samples = np.arange(len(X))
test, spoilt = samples % 4 == 2, samples % 12 == 5
y = ethanol + MISTAKE * spoilt
fit = jaxmm.mm_lasso(X, y, mask=~test)

print(f"""\
Ethanol in {len(X)} samples of a fermentation, from spectra of {X.shape[1]} channels.
We hold out {test.sum()} samples, and add {MISTAKE:g} g/L to {spoilt.sum()} other references.

  Spoilt samples:        {names(spoilt)}
  Flagged by mm_lasso:   {names(np.asarray(fit.outliers))}
  RMSEP of mm_lasso:     {rmsep(fit, test):.1f} g/L
  RMSEP of plain Lasso:  {rmsep(plain_lasso(y, test), test):.1f} g/L

That may be luck, so we choose those samples at random, {DRAWS} times, and fit them as a batch.
""")

# A batch, with one column of Y for each draw.
rng = np.random.default_rng(0)
shuffles = np.column_stack([rng.permutation(samples) for _ in range(DRAWS)])
tests, spoilts = test[shuffles], spoilt[shuffles]
Y = ethanol[:, None] + MISTAKE * spoilts
compiled = jaxmm.Options(compile=True)  # a CPU would not compile so small a job by itself

with warnings.catch_warnings(action="ignore", category=jaxmm.FitWarning):  # they are counted below
    for _ in range(2):  # the first run compiles, so the second is the one to time
        began = time.perf_counter()
        fits = jaxmm.fit_many(jaxmm.mm_lasso, X, Y, mask=~tests, options=compiled, progress=False)
        seconds = time.perf_counter() - began

flagged, good = fits.outliers.T, ~tests & ~spoilts
ours = np.array([rmsep(fits[i], tests[:, i]) for i in range(DRAWS)])
plain = np.array([rmsep(plain_lasso(Y[:, i], tests[:, i]), tests[:, i]) for i in range(DRAWS)])

print(f"""\
  Device:                {jax.devices()[0].device_kind}
  Fits per second:       {DRAWS / seconds:.0f}, each with its own cross-validation
  Fits with a warning:   {np.count_nonzero(fits.status | fits.doubts)}
  Spoilt and flagged:    {flagged[spoilts].mean():.0%}
  Good but flagged:      {flagged[good].mean():.0%}
  RMSEP of mm_lasso:     median {np.median(ours):.1f} g/L, worst {ours.max():.1f} g/L
  RMSEP of plain Lasso:  median {np.median(plain):.1f} g/L, worst {plain.max():.1f} g/L
  mm_lasso does better:  in {np.sum(ours < plain)} of {DRAWS} draws""")
