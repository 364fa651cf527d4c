"""From arrays to a `Fit`, in pure functions. `driver` calls the stages."""
