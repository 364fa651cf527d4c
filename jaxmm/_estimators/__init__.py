"""Check, standardise, start, tune, finish, and build the Fit."""
