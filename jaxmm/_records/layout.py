"""Each array of a Fit: its kind of dtype, and its axes after those of the batch.

Saved files follow these tables. They are spelled out, not read off the classes, so that a change
to those cannot change the format unnoticed.
"""

REQUIRED = {
    "coef": ("f", "p"),
    "intercept": ("f", ""),
    "scale": ("f", ""),
    "lam": ("f", ""),
    "residuals": ("f", "n"),
    "weights": ("f", "n"),
    "outliers": ("b", "n"),
    "mask": ("b", "n"),
    "status": ("i", ""),
    "n_iter": ("i", ""),
    "column_scales": ("f", "p"),
    "path.lams": ("f", "L"),
    "path.coefs": ("f", "Lp"),
    "path.intercepts": ("f", "L"),
    "anchor.x": ("f", "3p"),
    "anchor.y": ("f", "3"),
}
# These may be None in a Fit. One more of them needs no new version of the format.
OPTIONAL = {
    "c1": ("f", ""),
    "standard_errors": ("f", "p"),
    "intercept_error": ("f", ""),
    "path.cv_loss": ("f", "L"),
    "path.cv_se": ("f", "L"),
    "doubts": ("i", ""),
    "held_out_residuals": ("f", "n"),
    "sample_weight": ("f", "n"),
    "noise": ("f", "n"),
    "domain.low": ("f", "p"),
    "domain.high": ("f", "p"),
    "domain.per_unit": ("f", "p"),
    "domain.axes": ("f", "Ap"),
    "domain.offsets": ("f", "A"),
    "domain.gains": ("f", "A"),
    "domain.limits": ("f", "2"),
}
ARRAYS = REQUIRED | OPTIONAL

# Those of a CleanedCells, with K factors and T neighbouring columns.
CELLS = {
    "values": ("f", "np"),
    "flagged": ("b", "np"),
    "centres": ("f", "2p"),
    "relations.units": ("f", "p"),
    "relations.spreads": ("f", "p"),
    "relations.roughness": ("f", "p"),
    "relations.cutoff": ("f", ""),
    "relations.coarse.taps": ("f", "0p"),
    "relations.coarse.means": ("f", "p"),
    "relations.coarse.gains": ("f", "p"),
    "relations.coarse.basis": ("f", "Kp"),
    "relations.fine.taps": ("f", "Tp"),
    "relations.fine.means": ("f", "p"),
    "relations.fine.gains": ("f", "p"),
    "relations.fine.basis": ("f", "Kp"),
}
