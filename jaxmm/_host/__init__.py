"""The machine and the process that a call finds itself in."""
