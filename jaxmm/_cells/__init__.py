"""Finding and replacing bad cells of X."""
