"""Saved fits, calibrations and cleaners."""
