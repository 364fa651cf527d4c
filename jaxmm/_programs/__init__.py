"""Making, keeping and calling the programs of the fits, on the host."""
