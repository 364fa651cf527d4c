"""From arrays to an estimate, in pure functions. `driver` calls the stages, one folder each."""
