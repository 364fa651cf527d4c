"""The search for the scale and the range of λ, by cross-validation."""
