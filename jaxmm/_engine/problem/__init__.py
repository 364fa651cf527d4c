"""What the stages share: the standardised data, its factorisation, and the objectives on it."""
