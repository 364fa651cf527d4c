"""Where the descent begins: fits that bad rows have not drawn to themselves."""
