"""`Fit`, and what it says of new rows, in NumPy or JAX."""
