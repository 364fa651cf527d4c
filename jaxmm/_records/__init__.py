"""The records that pass between the host and the engine: a request, and its result."""
