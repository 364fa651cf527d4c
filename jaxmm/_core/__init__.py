"""Small pure functions: ρ, scales, losses and penalties."""
