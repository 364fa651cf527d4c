"""From the user's arguments to a standardised problem, its folds and its objective."""
