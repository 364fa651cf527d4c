"""From a minimum to an estimate in the user's units, with its doubts and its derivative."""
