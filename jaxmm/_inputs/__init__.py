"""Checks of what the user passes, on the host."""
