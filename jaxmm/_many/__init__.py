"""Many data sets in one call. Host-side, but for `program`."""
