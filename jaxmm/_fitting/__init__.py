"""From arrays to a Fit, in pure functions: one file a stage."""
