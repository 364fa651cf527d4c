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
    "l1_ratio": ("f", ""),
    "domain.low": ("f", "p"),
    "domain.high": ("f", "p"),
    "domain.per_unit": ("f", "p"),
    "domain.axes": ("f", "Ap"),
    "domain.offsets": ("f", "A"),
    "domain.gains": ("f", "A"),
    "domain.limits": ("f", "2"),
    "leverage.columns": ("i", "C"),
    "leverage.whitening": ("f", "WW"),
    "leverage.held_out": ("f", "n"),
    "leverage.fitted": ("f", "n"),
}
ARRAYS = REQUIRED | OPTIONAL

# Those of a Calibration, with M members. The members' own are those of a batch of fits.
_OF_MEMBERS = *REQUIRED, "doubts", "held_out_residuals"
_AS_IN_A_FIT = "scale", "residuals", "held_out_residuals", "weights", "outliers", "mask", "status"
CALIBRATION = {
    **{name: ARRAYS[name] for name in (*_AS_IN_A_FIT, "doubts", "sample_weight")},
    **{name: layout for name, layout in ARRAYS.items() if name.startswith("domain.")},
    **{f"fits.{name}": (ARRAYS[name][0], "M" + ARRAYS[name][1]) for name in _OF_MEMBERS},
    "importance": ("f", "p"),
    "shares": ("f", "M"),
    "choices": ("i", "M"),
    "least_spread": ("f", ""),
    # An older file gets values for these that change nothing.
    **{f"channels.{name}": ("i", "p") for name in ("order", "roles", "first", "last")},
    "channels.centre": ("f", "3p"),
    "channels.despiker.axes": ("f", "Kp"),
    "channels.despiker.limits": ("f", "2p"),
    "channels.despiker.ceiling": ("f", ""),
    "spikes": ("i", "n"),
    "censored": ("b", "n"),
    "readings": ("f", "2"),
    # A calibration from before version 4 has none of these.
    **{f"leverage.{name}": ("f", "p") for name in ("centre", "scalings")},
    **{f"leverage.{name}": ("f", "n") for name in ("held_out", "fitted")},
    "leverage.choice": ("i", ""),
    "leverage.axes": ("f", "Dp"),
    "leverage.whitening": ("f", "DD"),
    "leverage.lam": ("f", ""),
}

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
