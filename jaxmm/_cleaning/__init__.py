"""The host's side of `clean_cells`."""
