"""Saved fits and cleaners."""
