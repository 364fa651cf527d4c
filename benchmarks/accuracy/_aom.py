"""Adds AOM-Ridge's predictions to the data in an .npz file. It needs nothing of jaxmm."""

import sys

import numpy as np
from aom_nirs.ridge import AOMRidgeRegressor
from sklearn.model_selection import PredefinedSplit

if __name__ == "__main__":
    with np.load(sys.argv[1]) as file:
        X, y, train, inner = (file[name] for name in ("X", "y", "train", "inner"))
    folds = PredefinedSplit(inner[train])
    model = AOMRidgeRegressor(selection="global", operator_bank="compact", cv=folds)
    np.savez(sys.argv[1], predictions=np.ravel(model.fit(X[train], y[train]).predict(X)))
