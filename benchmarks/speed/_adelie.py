"""Times adelie's cross-validated Lasso on the data in an .npz file. It needs nothing of jaxmm."""

import json
import statistics
import sys
import time

import adelie
import numpy as np


def seconds(X: np.ndarray, y: np.ndarray) -> float:
    start = time.perf_counter()
    standardised = np.asfortranarray((X - X.mean(axis=0)) / X.std(axis=0))
    grid = {"lmda_path_size": 16, "min_ratio": 1e-3}
    adelie.cv_grpnet(
        standardised, adelie.glm.gaussian(y), n_folds=5, seed=0, progress_bar=False, **grid
    )
    return time.perf_counter() - start


if __name__ == "__main__":
    X, y = (np.load(sys.argv[1])[name].astype(float) for name in "Xy")
    print(json.dumps([statistics.median(seconds(X, y) for _ in range(3)), adelie.__version__]))
