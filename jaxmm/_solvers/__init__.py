"""Starts, descent over a batch of lanes, the exact finish, and its derivative."""
