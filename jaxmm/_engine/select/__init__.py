"""From a path to one of its lanes."""
