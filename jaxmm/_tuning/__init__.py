"""Folds, grids, the cross-validation loss and the choice of λ."""
