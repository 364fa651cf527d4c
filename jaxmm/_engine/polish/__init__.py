"""From a lane to an exact minimum, and its status."""
