"""Compiling and calling the fits, on the host."""
