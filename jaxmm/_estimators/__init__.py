"""The public functions, and the `Procedure` that each of them runs."""
